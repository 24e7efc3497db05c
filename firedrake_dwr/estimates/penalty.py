"""Whether a form with `dS` is a sound method in the degrees, and on the meshes, that a run will use."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
import ufl
from scipy import sparse
from ufl.classes import Expr, Grad, Zero

from ..algebra.condensed import unpivoted_lu
from ..algebra.operators import Assembled
from ..errors import SolveError, UnsupportedError
from ..forms.expressions import (
    Term,
    components,
    contains,
    expand_derivatives,
    expanded,
    nodes,
    rewrite,
    shaped,
    variation,
)
from ..forms.problem import Problem
from ..forms.weak_form import WeakForm
from ..kernels.functional import Functional
from ..meshes.faces import faces_of
from ..meshes.grid import Grid
from ..meshes.labels import Within
from ..meshes.leaf_mesh import LeafMesh
from ..parallel import anywhere
from ..slabs.assembler import SlabAssembler
from ..slabs.solver_cache import SolverCache
from ..spaces.space import Space
from ..sweeps.subproblem import Coefficients, Subproblem

PATCH_ENTRIES = 5_000_000
"""So many entries of the local matrices are assembled at a time. A large slab has no room for all."""


class PenaltyError(SolveError, ValueError):
    """A fault of the form, which may show only in a later loop."""


def check_enrichment(equation: WeakForm) -> None:
    """The estimate solves the form in higher degrees, where it needs the terms that vanish for constants."""
    terms = equation.terms.volume
    test = equation.symbols["z"]
    if equation.element.degree or not equation.has_faces:
        return
    slopes = [node for term in terms if term.over_cells for node in nodes(term.integrand) if isinstance(node, Grad)]
    if any(term.on_faces and term.is_penalised for term in terms) or not any(contains(node, test) for node in slopes):
        raise UnsupportedError(
            "In degree 0 UFL drops grad(u), but the estimate solves the form in degree 1 and needs its cell terms. "
            "Write convection with the gradient on the test function, as -u*div(v*b)*dx. "
            "Diffusion with a penalty needs degree 1, or a mixed method."
        )


class PenaltyCheck:
    """Looks for a function to which the diffusion, with its terms on facets, gives a negative energy."""

    window = 1500
    """So many dofs are factored together. A function of negative energy is local, so such windows find it."""

    def __init__(self, subproblem: Subproblem) -> None:
        self._subproblem = subproblem
        self._equation = subproblem.equation
        self._forms: dict[tuple[object, bool], Functional] = {}

    @cached_property
    def _diffuses(self) -> bool:
        equation = self._equation
        if not (isinstance(equation, Problem) and equation.has_faces):
            return False
        return any(term.over_cells for term in _energy(equation, False))

    def check(self, grid: Grid, coefficients: Coefficients) -> None:
        """Raises a `PenaltyError` if there is one on the grid's deepest mesh, in either degree. Collective."""
        if self._diffuses:
            with self._subproblem.reading(coefficients):
                self._check(grid)

    def _check(self, grid: Grid) -> None:
        slab = max(range(len(grid)), key=lambda n: (grid.forest.levels(grid.leaves[n]).max(), len(grid.leaves[n])))
        mesh = LeafMesh(grid.forest, grid.leaves[slab])
        time = grid.times[slab : slab + 2].mean()
        for solvers in self._subproblem.primal, self._subproblem.enriched:
            if any(self._is_unstable(*patch, grid.times[0], time) for patch in _patches(solvers, mesh)):
                raise PenaltyError(
                    f"the interior penalty is too small for degree {solvers.level.element.degree} on a mesh of "
                    f"{len(mesh.leaves):,} cells, so the method is unstable. On dS and on ds, write it as "
                    "C*FacetArea(mesh)/CellVolume(mesh) or C/CellDiameter(mesh) with a larger C, such as 10*p**2 "
                    "times the diffusion: the run then fits it to every degree and mesh, as it cannot a plain number"
                )

    def _is_unstable(self, solver: SlabAssembler, tested: np.ndarray, start: float, time: float) -> bool:
        """Whether the fluxes make it indefinite on the `tested` dofs. A form may also be so for reasons of its own."""
        is_indefinite = partial(self._is_indefinite, solver, tested & ~solver.constraints.fixed, start, time)
        return is_indefinite(with_fluxes=True) and not is_indefinite(with_fluxes=False)

    def _is_indefinite(
        self, solver: SlabAssembler, tested: np.ndarray, start: float, time: float, with_fluxes: bool
    ) -> bool:
        space = solver.space
        key = (solver.level, with_fluxes)
        if key not in self._forms:
            assert isinstance(self._equation, Problem)
            factory = solver.level.factory.with_effort(0)
            self._forms[key] = factory.at_instant(_energy(self._equation, with_fluxes))
        if self._equation.linear:
            values = {}
        else:
            values = {"u": space.to_cells(solver.initial_value(start))}
        operator = Assembled(space, *self._forms[key].matrices(solver.batch(time, 0.0, values), "trial"))
        starts, columns, entries = operator.matrix.getValuesCSR()
        matrix = sparse.csr_matrix((entries, columns, starts), (space.owned_size, space.size))[:, space.owned]
        kept = np.flatnonzero(tested & (matrix.diagonal() != 0))
        windows = (kept[first : first + self.window] for first in range(0, len(kept), self.window))
        return anywhere(space.comm, any(_has_negative_direction(matrix[rows][:, rows]) for rows in windows))


def _patches(solvers: SolverCache, mesh: LeafMesh) -> Iterator[tuple[SlabAssembler, np.ndarray]]:
    """The equations on parts of the mesh, each with the owned dofs whose rows are those of the whole."""
    element = solvers.level.element
    cells = 1 + PATCH_ENTRIES // (element.size**2 * (1 + len(element.cell.facets)))
    if len(mesh.leaves) <= cells:
        solver = solvers.on(mesh)
        yield solver, np.full(solver.space.owned_size, True)
        return
    pairs = faces_of(mesh).all_leaves
    for first in range(0, len(mesh.leaves), cells):
        inside = np.arange(first, min(first + cells, len(mesh.leaves)))
        with_neighbours = np.union1d(inside, pairs[np.isin(pairs, inside).any(1)])
        space = Space(LeafMesh(mesh.forest, mesh.leaves[with_neighbours]), element)
        is_neighbour = np.isin(with_neighbours[space.mesh.owned], inside, invert=True)
        on_neighbours = space.scatter_diagonal(is_neighbour[:, None, None] * np.ones((space.dofs.size, 1)))
        yield SlabAssembler(solvers.level, space), on_neighbours[:, 0] == 0


def _has_negative_direction(matrix: sparse.csr_matrix) -> bool:
    """By the signs of the pivots of its symmetric part, which Sylvester's law of inertia allows."""
    if not np.isfinite(matrix.data).all():
        return False
    scales = sparse.diags(abs(matrix.diagonal()) ** -0.5)
    shifted = scales @ (matrix + matrix.T) @ scales + 1e-7 * sparse.identity(matrix.shape[0])
    factors = unpivoted_lu(shifted.tocsc())
    return bool((factors.U.diagonal() < 0).any())


def _energy(equation: Problem, with_fluxes: bool) -> list[Term]:
    """The linearised form in a trial function w and z: ∇w·∇z in the cells, and on facets the penalty and the fluxes."""
    w = equation.symbols["trial"]
    test = equation.symbols["z"]
    # A form of the second order in time tests its equation in the rate's place.
    place_of = {equation.tested_in(n): components(test)[n] for n in range(len(components(equation.as_written.u)))}
    in_place = shaped([place_of.get(n, Zero()) for n in range(len(components(test)))], test.ufl_shape)

    def is_field(node: Expr) -> bool:
        return node is w or isinstance(node, ufl.Argument)

    def slopes(node: Expr) -> Expr | None:
        if isinstance(node, Grad):
            return node
        return Zero(node.ufl_shape) if is_field(node) else None

    def values(node: Expr) -> Expr | None:
        if isinstance(node, Grad) and contains(node, w, test):
            return Zero(node.ufl_shape)
        return None

    def jumps(sign: int, node: Expr) -> Expr | None:
        # A convective flux has a part in the mean, which only its cell term would balance.
        if isinstance(node, ufl.classes.Restricted):
            return rewrite(node.ufl_operands[0], partial(jumps, 1 if node.side() == "+" else -1))(node.side())
        if isinstance(node, Grad):
            return node
        return sign * (node("+") - node("-")) / 2 if is_field(node) else None

    def is_interface(term: Term) -> bool:
        """Whether its penalty may join two fields, and not the two sides of one."""
        return equation.element.has_supports and not (term.label is None or isinstance(term.label, Within))

    def energy(term: Term, integrand: Expr) -> Expr:
        integrand = rewrite(integrand, lambda node: in_place if isinstance(node, ufl.Argument) else None)
        linear = expand_derivatives(variation(integrand, equation.u, w))
        if term.in_cells:
            return rewrite(linear, slopes)
        plain = rewrite(linear, values)
        penalty = rewrite(plain, partial(jumps, 0)) if term.on_faces and not is_interface(term) else plain
        if with_fluxes and plain is not linear:
            return penalty + linear - plain
        return penalty

    return [
        found
        for term in equation.terms.volume
        if not term.along_facets
        for found in expanded([term], partial(energy, term))
    ]
