"""An equation in given degrees."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..algebra.choice import Traits, suits_matrix_free
from ..algebra.options import Settings
from ..forms.expressions import Term
from ..forms.slab_terms import SlabTerms
from ..kernels.lagrangian import FunctionalFactory, Residual
from ..memory import job_memory
from ..spaces.element import Element, interpolation
from ..spaces.time_basis import time_basis
from .domains import Poles, laws_of


class CoarseLevel(NamedTuple):
    """The lowest element in space, and the options of its solver as `Settings` takes them. Time keeps its degree."""

    element: Element
    parameters: Callable[[int], dict[str, Any]]
    prefix: str


class Level:
    """A(u)(z) for u and z in `element` ⊗ `time`, on any mesh.

    Args:
        factory: Has the equation, the degrees and the rule.
        terms: The form.
        settings: Those of its solvers.
        residual_from_matrix: Whether a linear form is evaluated as its value at zero plus its matrix times u. That pays
            only where the matrix is needed anyway.
        preconditioner: Terms for the matrix from which PETSc builds a Schur fieldsplit.
        size_factor: Multiplies h in the integrals over cells.
        facet_factor: The same over facets.
        offset: The unknown is u less this.
        coarse: With it, large slabs are solved matrix-free.
        is_correction: Whether it is solved only for what it adds to a solution in lower degrees.
    """

    def __init__(
        self,
        factory: FunctionalFactory,
        terms: SlabTerms,
        settings: Settings,
        *,
        residual_from_matrix: bool = True,
        preconditioner: list[Term] | None = None,
        size_factor: float = 1.0,
        facet_factor: float = 1.0,
        offset: float = 0.0,
        coarse: CoarseLevel | None = None,
        is_correction: bool = False,
    ) -> None:
        self.factory = factory
        self.element = factory.element
        self.time = factory.time or time_basis(0)
        self.degrees = self.element.degree, self.time.degree
        self.forms = Residual(factory, terms)
        self.settings = settings
        self.size_factor = size_factor
        self.facet_factor = facet_factor
        self.offset = offset
        self.coarse: Level | None = None
        """It is stabilised as the primal form is, but has this one's penalty on its jumps."""
        if coarse is not None:
            rough = Settings(coarse.parameters, coarse.prefix, is_rough=True)
            lowest = factory.in_element(coarse.element)
            self.coarse = Level(
                lowest, terms, rough, preconditioner=preconditioner, facet_factor=facet_factor, offset=offset
            )
        self.rescuer: str | None = None
        """The method that last solved what Newton's had not."""
        self._is_correction = is_correction
        self.linear = factory.equation.linear
        self.separable = factory.equation.separable and factory.time is not None
        self.residual_from_matrix = residual_from_matrix and self.linear
        self.has_exact_operator = factory.equation.has_constant_coefficients and factory.inputs.forest.roots.affine
        """Whether any rule with as many points as nodes integrates it."""
        self.preconditioner = factory.at_instant(preconditioner) if preconditioner else None

    @cached_property
    def memory(self) -> float:
        """The job's bytes. Collective."""
        return job_memory(self.factory.inputs.forest.comm)

    @cached_property
    def poles(self) -> Poles | None:
        """Those of its form, if it has any."""
        found = laws_of(self.factory.equation).poles
        return Poles(found, self.factory) if found else None

    def traits(self, cells: int) -> Traits:
        """Those of its slabs on a mesh of so many cells, as far as they can be foreseen."""
        equation = self.factory.equation
        failed = frozenset(self.settings.failed)
        return Traits.foreseen(
            self.element, cells, self.time.size, equation.has_faces, decouples=self.separable, failed=failed
        )

    def is_matrix_free(self, traits: Traits) -> bool:
        """Whether such a slab is solved with no matrix."""
        if self.coarse is None or self.settings.is_chosen_on_command_line:
            return False
        return suits_matrix_free(traits, self._is_correction)

    def embed(self, target: Level, cells: np.ndarray, in_time: bool = True) -> np.ndarray:
        """Cell values, in the degrees of another scheme."""
        cells = interpolation(self.element, target.element) @ cells
        return target.time.interpolate(self.time, cells) if in_time else cells

    def embed_transposed(self, target: Level, weights: np.ndarray) -> np.ndarray:
        """The transpose of `embed`: from weights for the other scheme's cell values."""
        if target is self:
            return weights
        return interpolation(self.element, target.element).T @ weights @ self.time.values(target.time.nodes)
