"""The modes of M u' + A u = 0 that a load excites, by the Rayleigh–Ritz method in a rational Krylov space."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .operators import Kronecker, Spatial
from .solvers import LinearSolvers

FIRST_SIZE = 8
"""A Krylov space of this size that shows no oscillation is not enlarged."""
FULL_SIZE = 22
"""Enough for the few lowest frequencies, and for the rough shape of the spectrum beyond them."""
LEAST_FREQUENCY = 0.2
"""A mode counts as oscillating if its frequency is at least this share of its damping."""
NOISE = 1e-9
"""A direction that is this much shorter than the vector it came from is rounding error."""


@dataclass(frozen=True)
class Modes:
    """u(t) = Re Σ shapes[:, i] exp(−rates[i] t), over the oscillating modes. One stands for each conjugate pair.

    Attributes:
        rates: [mode], damping + i·frequency.
        shapes: [dof, mode].
        spreads: [mode], how far its rate has moved with the last two vectors of the Krylov space.
    """

    rates: np.ndarray
    shapes: np.ndarray
    spreads: np.ndarray

    def taken(self, chosen: np.ndarray) -> Modes:
        return Modes(self.rates[chosen], self.shapes[:, chosen], self.spreads[chosen])


def oscillating_modes(
    spatial: Spatial, solvers: LinearSolvers, load: np.ndarray, shift: float, has_rate: np.ndarray
) -> Modes:
    """The oscillating modes that make up the u(0) with M u(0) = `load[dof, 1]`. Collective.

    The space is that of (M + shift·A)⁻¹M. M and A themselves are projected onto it, and not that inverse, so that what
    the equation conserves is conserved by each Ritz mode. A wave in its displacement and its rate needs a basis
    for each field (R. W. Freund's SPRIM, 2004). That is taken unless `has_rate[component]` shows a constraint.
    """
    mass, shifted = (Kronecker(spatial, np.ones((1, 1)), np.full((1, 1), weight)) for weight in (0.0, shift))
    constraints = solvers.constraints
    solver = replace(solvers, failed=set(solvers.failed))(shifted)
    units = constraints.components.spread(constraints.scaling_of(shifted).columns)
    element = spatial.space.element
    comm = spatial.space.comm
    fields = element.components if has_rate.all() else [range(element.component_count)]
    masks = [np.isin(spatial.space.component, components)[:, None] for components in fields]

    def appended(basis: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """An orthonormal basis, with what is new in a vector. Gram–Schmidt needs two passes."""
        length = np.sqrt(comm.allreduce((vector**2).sum()))
        for _ in range(2):
            vector = vector - basis @ comm.allreduce(basis.T @ vector)
        left = np.sqrt(comm.allreduce((vector**2).sum()))
        return np.hstack([basis, vector / left]) if left > NOISE * length else basis

    def ritz_pairs(krylov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        basis = krylov[:, :0]
        for mask in masks:
            for vector in krylov.T:
                basis = appended(basis, mask * vector[:, None])
        with_rates = comm.allreduce(basis.T @ (has_rate[spatial.space.component, None] * basis))
        basis = units * basis
        of_mass, of_shifted = (
            comm.allreduce(basis.T @ np.hstack([operator.apply(vector[:, None]) for vector in basis.T]))
            for operator in (mass, shifted)
        )
        values, vectors = np.linalg.eig(np.linalg.solve(of_shifted, of_mass))
        weights = np.linalg.solve(of_shifted @ vectors, comm.allreduce(basis.T @ load))[:, 0]
        # A constraint has the eigenvalue zero, which rounding makes complex. Its vector lies in the multiplier alone.
        is_dynamic = (vectors.conj() * (with_rates @ vectors)).real.sum(0) > NOISE
        kept = (values.imag < 0) & (abs(values) > NOISE**1.5) & is_dynamic
        rates = (1 / values[kept] - 1) / shift
        shapes = basis @ (2 * vectors[:, kept] * weights[kept] / values[kept])
        oscillates = rates.imag > LEAST_FREQUENCY * rates.real
        return rates[oscillates].astype(complex), shapes[:, oscillates].astype(complex)

    krylov = np.zeros((len(load), 0))
    right_side = load
    for size in range(1, FULL_SIZE + 1):
        krylov = appended(krylov, solver.solve(right_side) / units)
        if krylov.shape[1] < size or (size == FIRST_SIZE and not len(ritz_pairs(krylov)[0])):
            break
        right_side = mass.apply(units * krylov[:, -1:])
    if not krylov.shape[1]:
        return Modes(np.zeros(0, dtype=complex), krylov.astype(complex), np.zeros(0))
    rates, shapes = ritz_pairs(krylov)
    earlier = ritz_pairs(krylov[:, :-2])[0] if krylov.shape[1] == FULL_SIZE else rates
    return Modes(rates, shapes, abs(rates[:, None] - np.append(earlier, 0)).min(1))
