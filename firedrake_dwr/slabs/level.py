"""A weak form in given degrees, with its rule, its cell sizes and its inputs: all that a sweep needs but a grid."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..algebra.plan import SolverOptions
from ..algebra.traits import Traits
from ..forms.slab_terms import SlabTerms
from ..forms.weak_form import WeakForm
from ..kernels.inputs import Inputs
from ..kernels.rules import Rule
from ..kernels.slab_forms import FunctionalFactory, Residual
from ..meshes.cell_sizes import CellSizes
from ..spaces.element import Element, interpolation
from ..spaces.time_basis import TimeBasis
from .domains import Poles, laws_of


@dataclass(frozen=True, kw_only=True, eq=False)
class Level:
    """A(u)(z) for u and z in `element` ⊗ `time`, on any mesh. u_h, u⁺ and u⁺⁺ each have one.

    Attributes:
        name: Its name in logs and in the run's `Lessons`.
        equation: The weak form, with its Dirichlet data.
        terms: What is integrated: the equation's terms, or a variant of them.
        element: The element in space.
        time: The basis in time.
        rule: The quadrature rule.
        inputs: The Functions and Constants that the kernels read.
        options: What has been asked of the solvers.
        sizes: How large the form sees its cells.
        offset: The unknown is u less this.
        is_instant: Whether its equations hold at a slab's start, and are not integrated over the slab.
        is_correction: Whether it is solved only for what it adds to a solution in lower degrees.
        is_coarse: Whether its solves only precondition those of a higher degree.
        is_solved: False if only its residual is needed, so that no matrix is assembled for that.
    """

    name: str
    equation: WeakForm
    terms: SlabTerms
    element: Element
    time: TimeBasis
    rule: Rule
    inputs: Inputs
    options: SolverOptions
    sizes: CellSizes = CellSizes(facet_factor=1.0)
    offset: float = 0.0
    is_instant: bool = False
    is_correction: bool = False
    is_coarse: bool = False
    is_solved: bool = True

    def in_degrees(self, degrees: tuple[int, int], size_factor: float = 1.0) -> Level:
        """This level in other degrees, with its cell sizes multiplied by a factor."""
        space_degree, time_degree = degrees
        time = self.time.in_degree(time_degree)
        # With fewer points than nodes the matrices would be singular.
        rule = Rule(max(self.rule.space, space_degree + 1), max(self.rule.time, time.size), effort=self.rule.effort)
        factor = facet_factor = size_factor * self.sizes.factor
        if factor < 1:  # A penalty must grow like the square of the degree.
            facet_factor = min(factor, (max(self.equation.element.degree, 1) / max(space_degree, 1)) ** 2)
        return replace(
            self,
            element=self.equation.element.with_degree(space_degree),
            time=time,
            rule=rule,
            sizes=CellSizes(factor, facet_factor),
        )

    def with_finer_rule(self, effort: int, inputs: Inputs) -> Level:
        """This level with one more Gauss point in each direction, cells subdivided so far, and inputs to match."""
        rule = self.rule
        finer = Rule(rule.space + 1, self.time.points(rule.time + 1), effort=effort, shape_degree=rule.space)
        return replace(self, rule=finer, inputs=inputs)

    @cached_property
    def coarse(self) -> Level | None:
        """The level in the lowest degree in space, with this one's penalty.

        It has half the stabilisation of linear elements. That is nearer to this level's, and still stable.
        """
        element = self.equation.coarse_element
        if self.element.degree <= element.degree:
            return None
        return replace(
            self,
            name=f"coarse level of {self.name} {self.element.degree}",
            element=element,
            rule=Rule(element.degree + 1, self.rule.time),
            options=replace(self.options, prefix=self.options.prefix.removesuffix("dual_"), reduction=0.0),
            sizes=self.sizes._replace(factor=min(1.0, self.equation.element.degree / 2)),
            is_correction=False,
            is_coarse=True,
        )

    @property
    def degrees(self) -> tuple[int, int]:
        return self.element.degree, self.time.degree

    @cached_property
    def factory(self) -> FunctionalFactory:
        """Makes functionals in this level's degrees, by its rule."""
        time = None if self.is_instant else self.time
        return FunctionalFactory(self.equation, self.element, time, self.rule, self.inputs)

    @cached_property
    def forms(self) -> Residual:
        return Residual(self.factory, self.terms)

    @cached_property
    def poles(self) -> Poles | None:
        """The poles of the form, if it has any."""
        found = laws_of(self.equation).poles
        return Poles(found, self.factory) if found else None

    @property
    def linear(self) -> bool:
        return self.equation.linear

    @property
    def separable(self) -> bool:
        """Whether a slab's matrix is the Kronecker sum M ⊗ D + τ A ⊗ W of two fixed spatial matrices."""
        return self.equation.separable and not self.is_instant

    @cached_property
    def has_exact_operator(self) -> bool:
        """Whether any rule with as many points as nodes integrates the Jacobian."""
        return self.equation.has_constant_coefficients and self.inputs.forest.roots.affine

    def traits(self, cells: int) -> Traits:
        """Estimate what the choice of a solver needs to know, for a mesh of so many cells."""
        laws = laws_of(self.equation)
        # In a system, what multiplies a gradient may be a multiplier, which must not be frozen.
        may_freeze = len(self.element.blocks) == 1 and not self.linear
        return replace(
            foreseen_traits(self.equation, self.element, self.time.size, cells),
            decouples=self.separable,
            is_rough=laws.is_rough,
            has_poles=bool(laws.poles),
            can_freeze=may_freeze and bool(self.terms.frozen_fluxes),
            is_correction=self.is_correction,
            is_coarse=self.is_coarse,
        )

    def embed(self, target: Level, cells: np.ndarray, in_time: bool = True) -> np.ndarray:
        """Cell values, in the degrees of another level."""
        cells = interpolation(self.element, target.element) @ cells
        return target.time.interpolate(self.time, cells) if in_time else cells

    def embed_transposed(self, target: Level, weights: np.ndarray) -> np.ndarray:
        """The transpose of `embed`: from weights for the other level's cell values."""
        if target is self:
            return weights
        return interpolation(self.element, target.element).T @ weights @ self.time.values(target.time.nodes)


def foreseen_traits(equation: WeakForm, element: Element, time_nodes: int, cells: int) -> Traits:
    """The traits that decide a slab's size and its linear solver, with the dofs estimated from the number of cells."""
    coarse = None
    if element.degree > equation.coarse_element.degree:
        coarse = replace(foreseen_traits(equation, equation.coarse_element, time_nodes, cells), decouples=True)
    return Traits(
        dim=element.cell.dim,
        degree=element.degree,
        dofs=int(cells * element.dofs_per_cell(element.degree)),
        time_nodes=time_nodes,
        cells=cells,
        cell_size=element.size,
        neighbours=len(element.cell.facets) * equation.has_faces,
        fields=len(element.blocks),
        is_stiff_in_hdiv=any(b.is_hdiv and n not in equation.roles.algebraic for n, b in enumerate(element.blocks)),
        is_linear=equation.linear,
        has_rates=equation.terms.has_rates,
        has_global_dofs=any(block.family.is_global for block in element.blocks),
        roles=equation.roles,
        has_lattice=bool(equation.lattice_fields) and not element.has_hdiv,
        wants_fieldsplit=equation.wants_fieldsplit,
        coarse=coarse,
        decouples=equation.separable,
    )
