"""The error of cells in which a raster, or a Function on another mesh, varies more than polynomials can."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from ufl.classes import Expr, Grad

from ...forms.expressions import PerPiece, components, constant_space, expanded, rewrite, shaped
from ...kernels.batch import Batch, Flattened
from ...kernels.functional import Functional
from ...kernels.gridded import Gridded
from ...kernels.moments import Moments
from ...kernels.projected import Projected, Role
from ...quadrature.thinness import diffusive_terms, without_stabilisation
from ...slabs.dual import DualSlab
from ...spaces.element import Element
from ...sweeps.subproblem import Subproblem
from ..directions import fractions
from ..localisation import quotient
from .cell_integrals import LocalLagrangian
from .source import ErrorSource, SlabError, SlabEstimate

MOST_CONTRAST = 1e12
"""A diffusion that vanishes in a part of a cell counts as so many times lower there."""
RIPPLE_SAFETY = 4.0
"""The data's rest may be twice as long a wave as the nodes' ripple, so that diffusion damps it so many times less."""


class Heterogeneity(ErrorSource):
    """Every degree gives such a cell the arithmetic mean of a diffusion κ, and it may conduct like the harmonic one.

    By the bounds of Voigt and Reuss, the error is at most (κ_a/κ_h − 1) |κ∇u·∇z|, summed over the axes along which κ
    changes. The ratio is that of a κ with three values: those at the data's extremes and at its mean, in the shares
    that give the data's variance. The goal also reads the slope inside the cell, which errs by that ratio.

    Data inside any other function has the error of `Tables`: a second difference, by the rms of its projection's rest.
    And that rest passes into the solution, unless diffusion smooths it, where a goal's own such data may weigh it,
    or a coefficient: a front crosses a rough velocity at its harmonic mean.
    """

    name = "heterogeneity"
    cause = "a raster, or a Function on another mesh, has jumps or layers that are thinner than the cells"
    advice = "Let the run refine further, or give a mesh whose cells follow its pixels"

    def __init__(self, subproblem: Subproblem) -> None:
        super().__init__(subproblem)
        factory = subproblem.weighing.level.factory.with_effort(0)
        equation = factory.equation
        dim = factory.element.cell.dim
        self._axes = PerPiece(constant_space(equation.mesh, (dim,)))

        def along_axes(node: Expr) -> Expr | None:
            if not (isinstance(node, Grad) and node.ufl_operands[0] is equation.symbols["z"]):
                return None
            return shaped([e * self._axes[n % dim] for n, e in enumerate(components(node))], node.ufl_shape)

        terms = diffusive_terms(equation) if subproblem.inputs.gridded_in(equation.expressions()) else []
        terms = [term for term in terms if term.over_cells]
        self._diffusion = factory.over_slab(
            expanded(terms, lambda integrand: rewrite(without_stabilisation(integrand, equation), along_axes))
        )

    def on_slab(self, dual: DualSlab, estimate: SlabEstimate) -> SlabError | None:
        if not self.subproblem.inputs.gridded_in(self.subproblem.determining()):
            return None
        cells = dual.slab.mesh.local
        by_axis = np.zeros((len(dual.duals), len(cells), cells.forest.cell.dim))
        in_diffusion = {projected.data: projected for projected in self._diffusion.projected}
        for projected in filter(_may_conduct, in_diffusion.values()):
            by_axis += self._of_diffusion(dual, projected)
        by_axis += self._of_functions(dual)[..., None] / by_axis.shape[2] + self._of_correlations(dual)
        if not estimate.by_direction:
            return SlabError(cells=by_axis.sum(2, keepdims=True))
        # Each axis's error goes to the directions along which a cell extends in it.
        extents = cells.forest.cell.by_direction(abs(cells.forest.cell.axes(cells.vertex_offsets)))
        return SlabError(cells=np.einsum("gca,cad->gcd", by_axis, fractions(extents)))

    def _of_diffusion(self, dual: DualSlab, projected: Projected) -> np.ndarray:
        """[goal, local cell, axis]"""
        solver = dual.weighing
        slab = dual.slab
        cells = slab.mesh.local
        element = solver.space.element
        dim = element.cell.dim
        errors = np.zeros((len(dual.duals), len(cells), dim))
        rows, moments = projected.data.projected(cells, projected.data.during(slab.start, slab.step, projected.time))
        if not solver.comm.allreduce(int(moments.rest(1).any())):
            return errors
        u = solver.space.to_cells(dual.u_embedded.values)
        batch = replace(solver.batch(slab.start, slab.step, {"u": u}), wanted=np.isin(np.arange(len(cells)), rows))
        in_field = np.array([[dofs.start <= dof < dofs.stop for dofs in element.slices] for dof in range(element.size)])

        def products(batch: Batch, axes: np.ndarray, weights: list[np.ndarray]) -> np.ndarray:
            """[weight, row, field]: |∫ κ∇u·∇weight|, along some axes."""
            fluxes = self._diffusion.derivative(replace(batch, numbers={self._axes: axes[None]}), "z")
            return abs(np.array([(fluxes * weight)[rows].sum(2) @ in_field for weight in weights]))

        ways = Flattened(), Flattened(highest=projected.data), Flattened(lowest=projected.data)
        usual, *extremes = (products(replace(batch, flattened=way), np.ones(dim), [u])[0] for way in ways)
        ratios = np.divide(extremes, usual, out=np.ones((2, *usual.shape)), where=usual > 0)
        ratios = np.nan_to_num(ratios, nan=1.0).clip(1 / MOST_CONTRAST, MOST_CONTRAST)
        # A slope is resolved, unless it is as large as κ itself.
        of_slope = (1 - ratios.min(0) / ratios.max(0)) ** 2
        whole, beyond_slope = (_shares_of_extremes(moments, modes)[..., None] for modes in (1, 1 + dim))
        shares = beyond_slope + of_slope * (whole - beyond_slope)
        arithmetic, reciprocal = (1 + (shares * (values - 1)).sum(0) for values in (ratios, 1 / ratios))
        excess = (arithmetic * reciprocal - 1).clip(min=0)
        duals = [solver.space.to_cells(z) for z in dual.duals]
        by_axis = np.array([products(batch, unit, [u, *duals]) for unit in np.eye(dim)])
        swings = _without_means(u[rows], element)
        of_goals = abs(
            np.array([(np.broadcast_to(load.cells, u.shape)[rows] * swings).sum(2) @ in_field for load in dual.loads])
        )
        for axis, (energies, *with_duals) in enumerate(by_axis):
            changes = moments.changes_along[..., axis].max(1)
            share = quotient(energies, by_axis[:, 0].sum(0))
            errors[:, rows, axis] = changes**2 * (excess * (with_duals + share * of_goals)).sum(2)
        return errors

    def _of_functions(self, dual: DualSlab) -> np.ndarray:
        """[goal, local cell]"""
        slab = dual.slab
        errors = np.zeros((len(dual.duals), len(slab.mesh.local)))
        held = dual.weighing.forms.volume.projected + self._in_goals(dual)
        arguments = [projected for projected in held if projected.role is Role.ARGUMENT]
        if not _is_rough(arguments, dual):
            return errors
        for number, of_goal in enumerate(errors):
            lagrangian = LocalLagrangian(self.subproblem, dual, number)
            above, below, usual = (lagrangian.whole(data_shift=shift) for shift in (1, -1, 0))
            of_goal[:] = abs((above + below) / 2 - usual)
        return errors

    def _of_correlations(self, dual: DualSlab) -> np.ndarray:
        """[goal, local cell, axis]: by Cauchy–Schwarz, the rest of the solution times that of data which weighs it."""
        cells = dual.slab.mesh.local
        subproblem = self.subproblem
        errors = np.zeros((len(dual.duals), len(cells), cells.forest.cell.dim))
        in_goals = _is_rough(self._in_goals(dual), dual)
        coefficients = [own for own in dual.weighing.forms.volume.projected if self._weighs_the_solution(own)]
        in_form = _is_rough(coefficients, dual)
        if not (in_goals or in_form):
            return errors
        of_all = _roughness(subproblem.inputs.gridded_in(subproblem.determining(with_goals=False)), dual)
        response = _RippleResponse(dual, self._axes)
        of_coefficients = np.zeros_like(of_all)
        for data in {projected.data: None for projected in coefficients} if in_form else ():
            of_data = _roughness([data], dual) * response.amplification(data)[:, None]
            of_coefficients = np.maximum(of_coefficients, of_data)
        for number, of_goal in enumerate(errors):
            whole = LocalLagrangian(subproblem, dual, number)
            for counts, roughness, lagrangian in (
                (in_goals, of_all, whole.goal_alone()),
                (in_form, of_coefficients, whole),
            ):
                if counts:
                    change = lagrangian.whole(data_shift=1) - lagrangian.whole(data_shift=-1)
                    of_goal += roughness * abs(change[:, None]) / 2
        return errors * response.unsmoothed(self._diffusion)[:, None]

    def _weighs_the_solution(self, projected: Projected) -> bool:
        """Whether the form may hold some data as a factor of u, other than in a diffusion."""
        is_diffusive = any(own.data is projected.data for own in self._diffusion.projected)
        if self.subproblem.equation.terms.has_convection:
            is_diffusive &= projected.data.shape == (projected.basis.cell.dim,) * 2
        return projected.role is not Role.LOAD and not is_diffusive

    def _in_goals(self, dual: DualSlab) -> list[Projected]:
        """The data on its own grid that the goals integrate on this slab."""
        goals = [goal for load in dual.loads for goal in load.goals(self.subproblem.enriched_goals)]
        return [projected for goal in goals for projected in goal.projected]


class _RippleResponse:
    """How a slab's form responds, in each cell, to a growing ripple on its nodes."""

    def __init__(self, dual: DualSlab, axes: Expr) -> None:
        solver = dual.weighing
        u = solver.space.to_cells(dual.u_embedded.values)
        ripple = _without_means(np.cos(np.arange(u.shape[1]) ** 2)[None, :, None], solver.space.element)
        ripple = ripple * (solver.time.nodes if u.shape[2] > 1 else 1)
        size = 1e-4 * (solver.comm.allreduce(abs(u).max(initial=0), max) or 1)
        batches = (solver.batch(dual.slab.start, dual.slab.step, {"u": at}) for at in (u + size * ripple, u))
        self._batches = [
            replace(batch, numbers={axes: np.ones((1, solver.space.element.cell.dim))}) for batch in batches
        ]
        self._form = solver.forms.volume
        self._slab = dual.slab

    def _of(self, form: Functional, flattened: Flattened | None = None) -> np.ndarray:
        moved, usual = (form.derivative(replace(batch, flattened=flattened), "z") for batch in self._batches)
        return moved - usual

    def unsmoothed(self, diffusion: Functional) -> np.ndarray:
        """[local cell]: the share of the response that is not diffusion's."""
        diffusive = self._of(diffusion)
        smoothing, other = np.linalg.norm([diffusive, self._of(self._form) - diffusive], axis=(2, 3))
        return 1 - quotient(smoothing, smoothing + RIPPLE_SAFETY * other)

    def amplification(self, data: Gridded) -> np.ndarray:
        """[local cell]: by how much more than in proportion the solution follows some data, at least one.

        It goes like the inverse of the response, so a few pixels at which that is weak may hold much of it.
        """
        cells = self._slab.mesh.local
        rows, moments = data.projected(cells, data.during(self._slab.start + self._slab.step / 2, 0.0, None))
        ways = Flattened(), Flattened(highest=data), Flattened(lowest=data)
        usual, *extremes = (np.linalg.norm(self._of(self._form, way)[rows], axis=(1, 2)) for way in ways)
        ratios = np.nan_to_num([quotient(own, usual) for own in extremes], nan=1.0).clip(
            1 / MOST_CONTRAST, MOST_CONTRAST
        )
        squares = _shares_of_extremes(moments, 1 + cells.forest.cell.dim) * (ratios - 1) ** 2 * (usual > 0)
        factors = np.ones(len(cells))
        factors[rows] = quotient((squares / ratios).sum(0), squares.sum(0)).clip(min=1)
        return factors


def _roughness(held: list[Gridded], dual: DualSlab) -> np.ndarray:
    """[local cell, axis]: the largest rest of some data beyond its slope, relative to it, and shared among the axes."""
    slab = dual.slab
    cells = slab.mesh.local
    dim = cells.forest.cell.dim
    roughness = np.zeros((len(cells), dim))
    for data in held:
        rows, moments = data.projected(cells, data.during(slab.start + slab.step / 2, 0.0, None))
        rest = moments.rest(1 + dim).sum(1)
        kept = np.maximum((moments.mean**2 + moments.rest(1)).sum(1) - rest, rest / MOST_CONTRAST)
        shares = fractions(moments.changes_along.max(1) + 1e-12)
        roughness[rows] = np.maximum(roughness[rows], np.sqrt(quotient(rest, kept))[:, None] * shares)
    return roughness


def _is_rough(held: list[Projected], dual: DualSlab) -> bool:
    """Whether samples might miss something of that data, in any cell of the slab. Collective."""
    cells = dual.slab.mesh.local
    return bool(dual.weighing.comm.allreduce(sum(len(projected.data.rough(cells)) for projected in held)))


def _without_means(values: np.ndarray, element: Element) -> np.ndarray:
    """[cell, dof, time], less each component's mean on each cell. A flux is left out: its mean is what counts."""
    in_component = element.component_of_dof[:, None] == element.component_of_dof
    swings = values - in_component / in_component.sum(1, keepdims=True) @ values
    for dofs in element.hdiv_slices:
        swings[:, dofs] = 0
    return swings


def _may_conduct(projected: Projected) -> bool:
    """The velocity in a stabilisation does not. It is told by an entry that is not positive everywhere."""
    return projected.data.shape != (projected.basis.cell.dim,) or projected.data.extremes[0].min() > 0


def _shares_of_extremes(moments: Moments, modes: int) -> np.ndarray:
    """[high or low, row]: the shares of a cell in which those values give what so many modes leave."""
    gaps = np.array([moments.high - moments.mean, moments.mean - moments.low])
    products = gaps * gaps.sum(0)
    shares = np.divide(moments.rest(modes), products, out=np.zeros_like(gaps), where=products > 0).max(2, initial=0)
    return shares / shares.sum(0).clip(min=1)
