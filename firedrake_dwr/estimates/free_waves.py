"""The free oscillations that start on a slab, and how much of each the method damps away in every degree.

dG damps a mode that swings several times in a step, and upwinding one that has few cells to a wave. Each leaves a jump
at the slab's start. So does a heat equation's rough start, but the equation itself damps the modes in that jump.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..algebra.operators import Kronecker
from ..algebra.ritz import Modes, oscillating_modes
from ..slabs.slab import Slab, State
from ..slabs.solver import SlabSolver
from ..spaces.element import interpolation
from ..spaces.space import Space
from ..spaces.time_basis import TimeBasis, time_basis
from ..sweeps.marching import incoming_value

LEAST_QUALITY = 3
"""A mode rings if its frequency is so many times its damping: it then keeps an eighth of itself over a period."""
CONVERGED = 1e-3
"""A Ritz value that moves by less than this share is a single mode. The others each stand for a band of frequencies."""
BAND = 3
"""Such a band reaches so many times as far as its Ritz value has moved."""
LOST = 0.3
"""A mode counts as lost once this share of it is gone. The estimate sees smaller losses."""
GAP = 0.2
"""Lost bands count only if those that u_h loses and u⁺ keeps are this much smaller. Otherwise the spectrum is broad, as
at a front, and the estimate and its check see how each degree gains on it."""
FLATTENED = 0.6
"""A step takes more than this share of the incoming value's range off a pulse, and at most half off a front.
Modes that explain less than this share of a pulse do not stand for it."""
NOISE = 1e-9
"""A pulse that is lower than this share of the solution is rounding error."""
NO_STABILISATION = 1e-6
"""The factor on the cell sizes at which a stabilisation vanishes, and nothing is divided by zero."""
SMALL_JUMP = 0.01
"""A jump below this share of its mode may be the data's own motion, so the solution's size then bounds the mode.
A band is then bounded by what came in: the data's own bands show on the later slab that is too long for them."""


@dataclass(frozen=True)
class LostWaves:
    """What the method loses from one slab on: Re Σ shapes[:, i] · share · exp(−i·frequencies[i]·t).

    Attributes:
        space: The space of the shapes.
        frequencies: [mode].
        shapes: [dof, mode].
        shares: [mode, slab, its start or end]: what the equation leaves of it, and the method does not.
        by_steps: [mode, slab]: how much of that each step would take, if the mode came so far.
        by_cells: [mode, slab]: how much each slab's mesh would take.
    """

    space: Space
    frequencies: np.ndarray
    shapes: np.ndarray
    shares: np.ndarray
    by_steps: np.ndarray
    by_cells: np.ndarray


class _Start(NamedTuple):
    """u_h on a slab, and the free values [dof, 1] that came in."""

    solver: SlabSolver
    slab: Slab
    state: State
    incoming: np.ndarray


def lost_waves(
    primal: SlabSolver,
    enriched: SlabSolver,
    slab: Slab,
    state: State,
    about: np.ndarray,
    times: np.ndarray,
    sees_pulses: bool,
) -> Iterator[LostWaves]:
    """The waves, and the pulse, that are lost in the jump of u_h at a slab's start. Collective.

    Args:
        primal: The solver of u_h.
        enriched: The solver of u⁺.
        slab: The slab.
        state: u_h.
        about: The free values at which the form is linearised.
        times: The ends of all slabs, from this one's start on.
        sees_pulses: Whether the height of a narrow pulse matters, and not only its integral.
    """
    start = _Start(primal, slab, state, incoming_value(primal, slab, state.previous))
    modes = _modes_of_jump(start, about)
    if not len(modes.rates):
        return
    in_enriched = modes.rates
    is_stabilised = primal.forms.equation.has_faces or primal.forms.volume.holds_cell_sizes
    if is_stabilised and _are_converged(modes).any():
        in_enriched = _rates_in(enriched, primal, slab, about, modes)
    rings = in_enriched.imag > LEAST_QUALITY * in_enriched.real
    modes = modes.taken(rings)
    losses = _Losses(primal.time, modes.rates, in_enriched[rings], np.diff(times))
    is_single = _are_converged(modes)
    # A constraint takes out part of a pulse at once, however short the step.
    if sees_pulses and (is_single.any() or not primal.forms.equation.has_instant_response):
        damping = min(losses.damping[is_single], default=0)
        yield from _lost_pulse(start, enriched, about, modes.taken(is_single), damping, times)
    yield from _lost_modes(primal, state, modes, losses, times)


def _lost_modes(
    primal: SlabSolver, state: State, modes: Modes, losses: _Losses, times: np.ndarray
) -> Iterator[LostWaves]:
    """The ringing modes that every degree loses, as one set of waves; nothing if there are none."""
    lost_shares = losses.in_all_degrees(modes.rates.imag)
    is_lost = lost_shares[:, -1] > LOST
    is_band = ~_are_converged(modes)
    is_lost &= ~is_band | (losses.in_all_degrees((modes.rates.imag - BAND * modes.spreads).clip(min=0))[:, -1] > LOST)
    is_seen = ~is_lost & (losses.in_primal(modes.rates.imag + BAND * modes.spreads)[:, -1] > LOST)

    components = primal.constraints.components
    lost, seen = (components.maxima(modes.shapes[:, is_band & kind].sum(1)) for kind in (is_lost, is_seen))
    is_packet = seen < GAP * lost
    shapes = np.where(is_band, components.spread(is_packet) * modes.shapes, modes.shapes)
    chosen = np.flatnonzero(is_lost & (~is_band | is_packet.any()))
    if not len(chosen):
        return
    shapes = shapes[:, chosen]
    if is_packet.any():
        # Ritz modes cannot tell where a packet of waves has gone, so one more stands for it everywhere.
        sizes = np.maximum(_range(primal, state.values), lost)
        heights = [components.maxima(shape).sum() for shape in (shapes * is_band[chosen]).T]
        shapes = np.hstack([shapes, _everywhere(primal, lost * (is_packet & (lost > GAP * sizes)))])
        chosen = np.append(chosen, chosen[np.argmax(heights)])
    undamped = np.exp(-np.outer(losses.damping, times - times[0]))
    at_starts = undamped[:, :-1]
    yield LostWaves(
        space=primal.space,
        frequencies=modes.rates.imag[chosen],
        shapes=shapes,
        shares=(np.dstack([at_starts, undamped[:, 1:]]) * lost_shares[..., None])[chosen],
        by_steps=(at_starts * -np.expm1(-losses.by_steps(primal.time, modes.rates.imag)))[chosen],
        by_cells=(at_starts * -np.expm1(-losses.by_cells(modes.rates)))[chosen],
    )


def _lost_pulse(
    start: _Start, enriched: SlabSolver, about: np.ndarray, modes: Modes, damping: float, times: np.ndarray
) -> Iterator[LostWaves]:
    """A pulse that one step flattens more than the equation does, and that is too narrow for the ringing `modes`.

    It may be anywhere by now. Their least `damping` is its own at the least.
    """
    solver, slab, state, incoming = start
    components = solver.constraints.components
    jump = ~solver.constraints.fixed[:, None] * (incoming - state.values @ solver.time.start[:, None])
    span = _range(solver, incoming)
    heights = np.minimum(components.maxima(jump), span) * solver.forms.equation.has_rate
    explained = sum(components.maxima(shape) for shape in modes.shapes.T)
    heights *= heights > np.maximum(explained / FLATTENED, FLATTENED * span)
    heights *= heights > NOISE * components.maxima(incoming)
    if not heights.any():
        return
    tallest = heights.argmax()
    alive = _survival(solver, slab, about, jump, tallest, damping, times - times[0])
    kept = _range(solver, state.values @ solver.time.end[:, None])[tallest] / heights[tallest]
    if alive[1] < min(FLATTENED, kept / FLATTENED):
        return
    if state.previous is None:  # The top of an initial pulse may lie between the nodes.
        heights += (heights > 0) * (_range(enriched, enriched.initial_value(slab.start)) - span).clip(min=0)
    losses = (alive[:-1] * np.diff(times))[None]
    # On its way it needs cells as fine as those at its start.
    by_cells = losses * (np.ptp(slab.mesh.forest.levels(slab.mesh.leaves)) > 1)
    shares = np.dstack([alive[:-1], alive[1:]])
    yield LostWaves(solver.space, np.zeros(1), _everywhere(solver, heights), shares, losses, by_cells)


def _survival(
    solver: SlabSolver,
    slab: Slab,
    about: np.ndarray,
    pulse: np.ndarray,
    component: int,
    damping: float,
    ages: np.ndarray,
) -> np.ndarray:
    """The share of its height that one component of a pulse keeps at some ages, in the form without stabilisation.

    The Rayleigh quotient (p, Ap)/(p, Mp) of a constant is the rate at which reactions and outflow remove it. What the
    pulse's own quotient has beyond that is diffusion, which spreads it as it does a Gaussian.
    """
    unstabilised = solver.level.sizes._replace(factor=NO_STABILISATION)
    spatial = solver.spatial_matrices(replace(solver.at_mean(slab, about), sizes=unstabilised))
    mass = Kronecker(spatial, np.ones((1, 1)), np.zeros((1, 1)))
    stiffness = Kronecker(spatial, np.zeros((1, 1)), np.ones((1, 1)))
    constant = _everywhere(solver, np.arange(solver.space.element.component_count) == component)

    def quotient(shape: np.ndarray) -> float:
        above, below = (solver.comm.allreduce((shape * matrix.apply(shape)).sum()) for matrix in (stiffness, mass))
        return max(above / below, 0) if below else 0

    removal = quotient(1.0 * constant)
    diffusion = max(quotient(constant * pulse) - removal, 0)
    dim = max(solver.space.element.cell.dim - solver.space.element.block_of(component).is_on_facets, 1)
    return np.exp(-max(removal, damping) * ages) * (1 + 4 * diffusion * ages / dim) ** (-dim / 2)


def _everywhere(solver: SlabSolver, heights: np.ndarray) -> np.ndarray:
    """[dof, 1]: what stands for a wave whose place is not known: its `heights[component]`, at all free dofs."""
    return solver.constraints.components.spread(heights) * ~solver.constraints.fixed[:, None]


def _range(solver: SlabSolver, values: np.ndarray) -> np.ndarray:
    """[component]: the largest of some free values, less the least."""
    components = solver.constraints.components
    raised = values + components.spread(components.maxima(values))
    return components.maxima(components.spread(components.maxima(raised)) - raised)


def _are_converged(modes: Modes) -> np.ndarray:
    """[mode]: whether its Ritz value has settled, so that it is a single mode and no band."""
    return modes.spreads < CONVERGED * abs(modes.rates)


def _modes(solver: SlabSolver, slab: Slab, about: np.ndarray, load: np.ndarray) -> Modes:
    """The oscillating modes that a load excites in the form, linearised at the mean of the values `about`."""
    has_rate = solver.forms.equation.has_rate
    spatial = solver.spatial_matrices(solver.at_mean(slab, about))
    return oscillating_modes(spatial, solver.linear_solvers, load, slab.step, has_rate)


def _modes_of_jump(start: _Start, about: np.ndarray) -> Modes:
    """The modes of the incoming value that have made u_h jump. If it has no room, they are its coarse level's."""
    solver, slab, state, incoming = start
    jump = solver.jump(slab, state)
    if not solver.has_room_for_spatial_matrices:
        coarse = solver.coarse
        load = coarse.space.assemble_vector(interpolation(coarse.space.element, solver.space.element).T @ jump)
        modes = _modes(coarse, slab, coarse.interpolate(solver, about), load)
        if len(modes.rates):
            parts = modes.shapes.real, modes.shapes.imag
            real, imaginary = (solver.space.interpolate(coarse.space, part.copy()) for part in parts)
            modes = replace(modes, shapes=real + 1j * imaginary)
    else:
        modes = _modes(solver, slab, about, solver.space.assemble_vector(jump))
    of_unit = _after_a_step(solver.time, slab.step * modes.rates) @ solver.time.start - 1
    shapes = np.divide(modes.shapes, of_unit, out=np.zeros_like(modes.shapes), where=of_unit != 0)
    maxima = solver.constraints.components.maxima
    sizes = np.maximum(maxima(state.values), maxima(incoming)).clip(min=1e-300)
    is_small = abs(of_unit) < SMALL_JUMP
    is_band = ~_are_converged(modes)
    came_in = _range(solver, incoming).clip(min=np.maximum(NOISE * sizes, 1e-300))
    # Where convection carries all out, Ritz modes that stand for bands are huge, and cancel each other.
    for mode in np.flatnonzero(is_small | is_band):
        bounds = came_in if is_small[mode] and is_band[mode] else sizes
        shapes[:, mode] /= max(1, (maxima(shapes[:, mode]) / bounds).min())
    return replace(modes, shapes=shapes)


def _rates_in(enriched: SlabSolver, primal: SlabSolver, slab: Slab, about: np.ndarray, modes: Modes) -> np.ndarray:
    """[mode]: the rate that each converged mode has in the enriched degree, and its own for the others."""
    is_single = _are_converged(modes)
    if not enriched.has_room_for_spatial_matrices:  # With this rate all of a mode's damping counts as the method's.
        return modes.rates - is_single * modes.rates.real / 2
    about = enriched.interpolate(primal, about)
    mass = enriched.forms.start
    mixture = enriched.space.interpolate(primal.space, modes.shapes[:, is_single].real.sum(1, keepdims=True))
    batch = enriched.at_mean(slab, about)
    cells = mass.cell_matrices(batch)[:, :, 0, :, 0] @ enriched.space.to_cells(mixture)
    finer = _modes(enriched, slab, about, enriched.space.assemble_vector(cells))
    rates = finer.rates[_are_converged(finer)]
    if not len(rates):
        return modes.rates
    nearest = rates[abs(modes.rates.imag[:, None] - rates.imag + 1j * rates.real).argmin(1)]
    return np.where(is_single, nearest, modes.rates)


def _after_a_step(time: TimeBasis, exponents: np.ndarray) -> np.ndarray:
    """[…, node]: the solution of dG for u' = −λu from u = 1, for the given values of λτ."""
    matrices = time.derivative + exponents[..., None, None] * np.diag(time.weights)
    return np.linalg.solve(matrices, np.broadcast_to(time.start[:, None], (*matrices.shape[:-1], 1)))[..., 0]


class _Losses:
    """What the method takes of some modes beyond the equation's own damping. Arrays are [mode, slab].

    Args:
        time: The primal basis.
        rates: [mode], in the primal degree.
        in_enriched: [mode], its rate in the enriched degree.
        steps: [slab].

    Attributes:
        damping: [mode], the least that the equation has. What one more degree changes in it is the stabilisation's.
    """

    short_life = 16
    """If u_h loses a mode within the run over this number, its indicators tell nothing of the steps that come later."""

    def __init__(self, time: TimeBasis, rates: np.ndarray, in_enriched: np.ndarray, steps: np.ndarray) -> None:
        self._time = time
        self._rates = rates
        self._in_enriched = in_enriched
        self._steps = steps
        self.damping = np.minimum(2 * in_enriched.real - rates.real, rates.real).clip(min=0)

    def by_steps(self, time: TimeBasis, frequencies: np.ndarray) -> np.ndarray:
        """The logarithm of the factor by which each step divides the mode."""
        steps, slabs = np.unique(self._steps.astype(np.float32), return_inverse=True)
        left = abs(_after_a_step(time, 1j * np.outer(frequencies, steps)) @ time.end)
        return -np.log(left.clip(1e-300, 1))[:, slabs]

    def by_cells(self, rates: np.ndarray) -> np.ndarray:
        """The logarithm of the factor by which the stabilisation divides the mode over each step."""
        return np.outer((rates.real - self.damping).clip(min=0), self._steps)

    def in_primal(self, frequencies: np.ndarray, slowing: float = 1) -> np.ndarray:
        """The share that u_h has lost by the end of each slab, if it lost it so many times more slowly."""
        return -np.expm1(-(self.by_steps(self._time, frequencies) + self.by_cells(self._rates)).cumsum(1) / slowing)

    def in_all_degrees(self, frequencies: np.ndarray) -> np.ndarray:
        """The share that u⁺ has lost by then too, or that u_h has lost early on."""
        exponents = self.by_steps(time_basis(self._time.degree + 1), frequencies) + self.by_cells(self._in_enriched)
        return np.maximum(-np.expm1(-exponents.cumsum(1)), self.in_primal(frequencies, self.short_life))
