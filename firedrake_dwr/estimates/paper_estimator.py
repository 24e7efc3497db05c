"""The estimator (4.1), (4.2) of Bause, Bruchhäuser and Köcher."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from typing import ClassVar

import numpy as np
from numpy.polynomial import legendre

from ..errors import UnsupportedError
from ..meshes.leaf_mesh import LeafMesh
from ..parallel import Exchange
from ..slabs.dual import DualSlab
from ..slabs.lagrangian import Lagrangian
from ..slabs.slab import State
from ..slabs.solver import SlabSolver
from ..slabs.solver_cache import SolverCache
from ..spaces.element import Element
from ..spaces.families import LAGRANGE, REAL
from ..spaces.time_basis import TimeBasis
from ..sweeps.discretisation import Discretisation
from ..sweeps.marching import incoming_value
from .estimators import SlabIndicators, Weigher


@dataclass(frozen=True)
class PaperEstimator:
    """Half the primal residual ρ and half the dual residual ρ*, both without the stabilisation S:

        η_time  = ½ ρ(z − R_τ z) + ½ ρ*(R_τ z)(E_τ u − u)
        η_space = ½ ρ(z − R_h z) + ½ ρ*(R_h z)(E_2h u − u) + S(u)(R_h z)

    E_2h needs patches, so the user's mesh is refined once at the start and siblings stay together. As in the paper,
    the errors of the Dirichlet data and of the flow are left out.
    """

    needs_patches: ClassVar[bool] = True
    at_midpoint: ClassVar[bool] = False
    estimates_flow: ClassVar[bool] = False
    size_factor: ClassVar[float] = 1.0

    def weigher(self, subproblem: Discretisation, anisotropic: bool) -> Weigher:
        """The function that computes the problem's indicators on each slab. It never splits them by direction."""
        problem = subproblem.equation
        families = [block.family for block in problem.element.blocks]
        unsupported = {
            "a steady problem": problem.steady,
            "BoundaryFlux": any(objective.flux for objective in subproblem.objectives),
            "bounds": bool(problem.bounds),
            "Real fields": REAL in families,
            "DG or H(div) fields": not set(families) <= {LAGRANGE, REAL},
        }
        for what, is_there in unsupported.items():
            if is_there:
                raise UnsupportedError(f"PaperEstimator does not serve {what}: use the default estimator.")
        return PaperWeigher(subproblem)


class PaperWeigher:
    """Evaluates both residuals in a space that holds every weight: of degree max(q, 2p) in space, and s in time."""

    def __init__(self, discretisation: Discretisation) -> None:
        problem = discretisation.equation
        enriched = discretisation.enriched.level
        degrees = max(enriched.element.degree, 2 * problem.element.degree), enriched.time.degree
        level = replace(discretisation.primal.level.in_degrees(degrees), name="patches")
        plain_terms = problem.terms
        self._stabilised = None
        if problem.unstabilised is not problem.F:
            plain_terms = problem.slab_terms(problem.terms_of(problem.unstabilised, "The form"))
            if degrees == enriched.degrees:
                self._stabilised = discretisation.weighing
            else:
                self._stabilised = SolverCache(level, discretisation.lessons)
        self._plain = SolverCache(replace(level, terms=plain_terms), discretisation.lessons)
        self._goals = discretisation.goal_forms(self._plain)
        self._from_later: dict[tuple[int, str], np.ndarray] = {}
        """For each goal and part: what the next slab's restricted dual passes back."""

    def __call__(self, dual: DualSlab) -> list[SlabIndicators]:
        slab = dual.slab
        enriched = dual.weighing
        solver = self._plain.on(slab.mesh)
        previous = dual.u_primal.previous
        if previous is not None:
            previous = dual.primal.level.embed(solver.level, previous, in_time=False)
        u_h = State(solver.interpolate(dual.primal, dual.u_primal.values), previous)
        residual = -solver.residual(slab, u_h)
        jacobian = solver.jacobian(slab, u_h)
        # S(u) is what the stabilised form has over the plain one.
        stabilisation = np.zeros_like(residual)
        if self._stabilised is not None:
            stabilisation = self._stabilised.on(slab.mesh).residual(slab, u_h) + residual
        extrapolations = _extrapolations(dual, solver)

        indicators = []
        for goal, (z, load) in enumerate(zip(dual.duals, dual.loads, strict=True)):
            inputs = {name: enriched.level.embed(solver.level, cells) for name, cells in load.at_primal.items()}
            gradient = np.zeros_like(inputs["u"])
            for share in load.goals(self._goals):
                gradient += share.derivative(slab, inputs)
            restrictions = _restrictions(dual, solver, z)
            at_nodes = {}
            for part, restricted in restrictions.items():
                dual_load = solver.space.assemble_vector(gradient + self._from_later.pop((goal, part), 0.0))
                dual_residual = dual_load - jacobian.apply(restricted, transpose=True)
                dual_residual[solver.constraints.fixed] = 0
                primal_half = residual * (solver.interpolate(enriched, z) - restricted)
                dual_half = dual_residual * (extrapolations[part] - u_h.values)
                at_nodes[part] = (primal_half + dual_half).sum(1) / 2
                if slab.before is not None:
                    self._from_later[goal, part] = Lagrangian(solver, slab, u_h).derivative_in_previous(restricted)
            in_space = at_nodes["space"] + (stabilisation * restrictions["space"]).sum(1)
            indicators.append(SlabIndicators(at_nodes["time"].sum(), solver.space.share(in_space)[:, None]))
        return indicators


def _extrapolations(dual: DualSlab, solver: SlabSolver) -> dict[str, np.ndarray]:
    """E_τ u and E_2h u, as the solver's free values."""
    primal = dual.primal
    values = dual.u_primal.values
    incoming = incoming_value(primal, dual.slab, dual.u_primal.previous)
    in_time = extrapolate_in_time(values, incoming, primal.time, solver.time)
    cells = primal.space.to_cells(values)
    in_space = extrapolate_on_patches(dual.slab.mesh, cells, primal.space.element, solver.space.element)
    return {
        "time": solver.space.interpolate(primal.space, in_time),
        "space": solver.time.interpolate(primal.time, solver.space.from_cells(in_space)),
    }


def _restrictions(dual: DualSlab, solver: SlabSolver, z: np.ndarray) -> dict[str, np.ndarray]:
    """R_τ z and R_h z, as the solver's free values."""
    primal = dual.primal
    enriched = dual.weighing
    in_time = enriched.time.interpolate(primal.time, primal.time.interpolate(enriched.time, z))
    in_space = enriched.space.interpolate(primal.space, primal.space.interpolate(enriched.space, z))
    return {"time": solver.interpolate(enriched, in_time), "space": solver.interpolate(enriched, in_space)}


def extrapolate_in_time(values: np.ndarray, incoming: np.ndarray, source: TimeBasis, target: TimeBasis) -> np.ndarray:
    """E_τ: the polynomial of degree r + 1 that starts at `incoming` and meets the values at the right Radau points.

    The paper does not name the points. dG(r) is superconvergent at these, and at no others.
    """
    radau = legendre.Legendre([0] * source.degree + [1, -1], domain=[0, 1])
    jump = incoming - values @ source.start[:, None]
    return target.interpolate(source, values) + jump * radau(target.nodes) / radau(0)


def extrapolate_on_patches(mesh: LeafMesh, cells: np.ndarray, source: Element, target: Element) -> np.ndarray:
    """E_2h: on each family of siblings, the polynomial of twice the degree through their nodes."""
    size = mesh.forest.family_size
    leaves = np.arange(mesh.owned.start, mesh.owned.stop)
    child_number = leaves % size
    siblings = (leaves - child_number)[:, None] + np.arange(size)
    on_family = Exchange(mesh.comm, mesh.starts, siblings.ravel()).fetch(cells)
    on_family = on_family.reshape(len(leaves), size * source.size, cells.shape[2])
    extrapolated = np.empty((len(leaves), target.size, cells.shape[2]))
    for child, matrix in enumerate(_patch_matrices(source, target)):
        extrapolated[child_number == child] = matrix @ on_family[child_number == child]
    return extrapolated


@cache
def _patch_matrices(source: Element, target: Element) -> np.ndarray:
    """[child, target's dof, the siblings' dofs]"""
    doubled = source.with_degrees([2 * block.basis.degree for block in source.blocks])
    children = source.cell.children
    fit = np.linalg.pinv(np.vstack([doubled.interpolation(source, corners) for corners in children]))
    return np.array([doubled.interpolation(target, corners) @ fit for corners in children])
