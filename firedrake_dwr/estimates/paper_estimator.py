"""The estimator (4.1), (4.2) of Bause, Bruchhäuser and Köcher."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import numpy as np
from numpy.polynomial import legendre

from ..errors import UnsupportedError
from ..meshes.leaf_mesh import LeafMesh
from ..parallel import Exchange
from ..slabs.dual import DualSlab
from ..slabs.slab import State
from ..spaces.element import Element
from ..spaces.time_basis import TimeBasis
from ..sweeps.backward import Backward
from ..sweeps.discretisation import Discretisation
from ..sweeps.marching import incoming_value
from .estimators import Weigher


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

    def weigher(self, discretisation: Discretisation) -> Weigher:
        problem = discretisation.problem
        for what, is_there in {
            "a steady problem": problem.steady,
            "BoundaryFlux": any(objective.flux for objective in discretisation.objectives),
            "Real fields": "real" in problem.element.kinds,
            "DG or H(div) fields": not problem.element.kinds <= {"nodal", "real"},
        }.items():
            if is_there:
                raise UnsupportedError(f"PaperEstimator does not serve {what}: use the default estimator.")
        return PaperWeigher(discretisation)


class PaperWeigher:
    def __init__(self, discretisation: Discretisation) -> None:
        problem, enriched = discretisation.problem, discretisation.enriched.scheme
        # The space that holds every weight.
        degrees = max(enriched.element.degree, 2 * problem.element.degree), enriched.time.degree
        terms, self._stabilised = problem.terms, None
        if problem.unstabilised is not problem.F:
            terms = problem.slab_terms(problem.terms_of(problem.unstabilised, "The form"))
            same = degrees == enriched.degrees
            self._stabilised = discretisation.weighing if same else discretisation.systems(problem.terms, degrees)
        self._plain = discretisation.systems(terms, degrees)
        self._goals = discretisation.goal_forms(self._plain)
        self._couplings: dict[tuple[int, str], np.ndarray] = {}

    def __call__(self, backward: Backward, index: int, dual: DualSlab) -> list[tuple[float, np.ndarray]]:
        slab, primal, enriched = dual.slab, dual.primal, dual.enriched
        system = self._plain.on(slab.mesh)
        space, time = system.space, system.time
        previous = None if dual.previous is None else primal.scheme.embed(system.scheme, dual.previous, in_time=False)
        state = State(system.interpolate(primal, dual.values), previous)
        residual, operator = -system.residual(slab, state), system.jacobian(slab, state)
        # S(u) is what the stabilised form has over the plain one.
        stabilisation = self._stabilised.on(slab.mesh).residual(slab, state) + residual if self._stabilised else 0.0

        in_time = extrapolate_in_time(dual.values, incoming_value(primal, slab, dual.previous), primal.time, time)
        in_space = extrapolate_on_patches(
            slab.mesh, primal.space.to_cells(dual.values), primal.space.element, space.element
        )
        extrapolations = {
            "time": space.interpolate(primal.space, in_time),
            "space": time.interpolate(primal.time, space.from_cells(in_space)),
        }
        parts = []
        for goal, z in enumerate(dual.duals):
            restrictions = {
                "time": enriched.time.interpolate(primal.time, primal.time.interpolate(enriched.time, z)),
                "space": enriched.space.interpolate(primal.space, primal.space.interpolate(enriched.space, z)),
            }
            inputs = {
                name: enriched.scheme.embed(system.scheme, cells) for name, cells in dual.goal_inputs[goal].items()
            }
            gradient = backward.slopes[goal] * self._goals[goal].derivative(slab, inputs) + np.zeros_like(inputs["u"])
            nodal = {}
            for part, restriction in restrictions.items():
                restricted = system.interpolate(enriched, restriction)
                load = space.assemble_vector(gradient + self._couplings.pop((goal, part), 0.0))
                dual_residual = load - operator.apply(restricted, transpose=True)
                dual_residual[system.constraints.fixed] = 0
                weight = system.interpolate(enriched, z) - restricted
                nodal[part] = (residual * weight + dual_residual * (extrapolations[part] - state.values)).sum(1) / 2
                if slab.before is not None:
                    self._couplings[goal, part] = system.coupling(slab, state, restricted)
            nodal["space"] += (stabilisation * system.interpolate(enriched, restrictions["space"])).sum(1)
            parts.append((nodal["time"].sum(), space.share(nodal["space"])[:, None]))
        return parts


def extrapolate_in_time(values: np.ndarray, incoming: np.ndarray, source: TimeBasis, target: TimeBasis) -> np.ndarray:
    """E_τ: the polynomial of degree r + 1 that starts at `incoming` and meets the values at the right Radau points.

    The paper does not name the points. dG(r) is superconvergent at these, and at no others.
    """
    radau = legendre.Legendre([0] * source.degree + [1, -1], domain=[0, 1])
    return target.interpolate(source, values) + (incoming - values @ source.start[:, None]) * radau(
        target.nodes
    ) / radau(0)


def extrapolate_on_patches(mesh: LeafMesh, cells: np.ndarray, source: Element, target: Element) -> np.ndarray:
    """E_2h: on each family of siblings, the polynomial of twice the degree through their nodes."""
    size, local = mesh.forest.family_size, np.arange(mesh.owned.start, mesh.owned.stop)
    siblings = (local - local % size)[:, None] + np.arange(size)
    family = (
        Exchange(mesh.comm, mesh.starts, siblings.ravel())
        .fetch(cells)
        .reshape(len(local), size * source.size, cells.shape[2])
    )
    result = np.empty((len(local), target.size, cells.shape[2]))
    for child, matrix in enumerate(_patch_matrices(source, target)):
        result[local % size == child] = matrix @ family[local % size == child]
    return result


@cache
def _patch_matrices(source: Element, target: Element) -> np.ndarray:
    """[child, target's dof, the siblings' dofs]"""
    doubled, children = source.with_degrees([2 * block.basis.degree for block in source.blocks]), source.cell.children
    fit = np.linalg.pinv(np.vstack([doubled.interpolation(source, corners) for corners in children]))
    return np.array([doubled.interpolation(target, corners) @ fit for corners in children])
