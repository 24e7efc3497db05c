"""What a marking sees: the DWR indicators, enlarged by the errors that they lack."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..estimates.directions import fractions
from ..estimates.localisation import by_coarseness, unexplained
from ..estimates.sources.source import SIGNIFICANT
from ..meshes.refinement_limits import RefinementLimits
from ..parallel import concatenated
from ..sweeps.local_errors import LocalErrors, absolute_sum
from .markings.indicators import Indicators
from .stopping import ToleranceCheck


def indicators_for(status: ToleranceCheck, bisections_left: list[np.ndarray], max_depth: int) -> Indicators:
    """Zero where the depth limit forbids refinement. `bisections_left` has an array over the slabs of each part.

    A marking sees all cells on every rank, so this is collective.
    """
    record = status.record
    weights = status.weights
    limits = RefinementLimits(max_depth)
    comm = record.primal.grid.forest.comm

    def combined(errors: np.ndarray) -> np.ndarray:
        """Without the axis for the goals."""
        return errors[0] if len(weights) == 1 else np.tensordot(weights, abs(errors), 1)

    enlarged = _enlarged_indicators(status)
    steps = []
    cells = []
    for part, errors, left in zip(record.parts, enlarged, bisections_left, strict=True):
        steps.append(np.where(left > 0, combined(errors.steps), 0.0))
        may_refine = [limits.allowed(part.grid.forest, leaves)[:, 0] for leaves in part.grid.leaves]
        whole = [concatenated(comm, combined(eta)) for eta in errors.cells]
        cells.append([np.where(may, eta, 0.0) for may, eta in zip(may_refine, whole, strict=True)])
    by_direction = None
    if splits := record.indicators[0].by_direction:
        pairs = zip(enlarged[0].cells, splits, strict=True)
        shared_out = [concatenated(comm, combined(eta[..., None] * fractions(split))) for eta, split in pairs]
        by_direction = shared_out.__getitem__

    of_flow = [on_slab for part in cells[1:] for on_slab in part]
    in_time = [number for number, part in enumerate(record.parts) if number and not part.steady]
    flow_slabs: tuple[np.ndarray, Sequence[int]] = np.zeros(0), ()
    if in_time:
        flow_slabs = np.concatenate([steps[n] for n in in_time]), [len(eta) for n in in_time for eta in cells[n]]
    return Indicators(
        record.primal.grid,
        time=steps[0],
        space=cells[0],
        flow=np.concatenate([np.zeros(0), *of_flow]),
        by_direction=by_direction,
        flow_slabs=flow_slabs,
    )


def _enlarged_indicators(status: ToleranceCheck) -> list[LocalErrors]:
    """For each part: with the sources' errors where those are significant, and with a defect that nothing explains."""
    parts = status.record.parts
    indicators = status.record.indicators
    unseen = [part.unseen for part in parts]
    is_significant = absolute_sum(unseen) > SIGNIFICANT * absolute_sum(indicators)
    indicators = _enlarged(indicators, unseen, is_significant.astype(float))
    blind = unexplained(status.saturation_defects, absolute_sum(indicators), status.budget.factors)
    if blind.any():
        return _enlarged(indicators, by_coarseness(parts), blind)
    return indicators


def _enlarged(indicators: list[LocalErrors], sizes: list[LocalErrors], factors: np.ndarray) -> list[LocalErrors]:
    """Each indicator keeps its sign, and grows by `factors[goal]` times the size."""

    def plus(signed: np.ndarray, size: np.ndarray) -> np.ndarray:
        return signed + np.copysign(factors[:, None] * size, signed)

    return [
        LocalErrors(
            steps=plus(signed.steps, more.steps), cells=list(map(plus, signed.cells, more.cells)), comm=signed.comm
        )
        for signed, more in zip(indicators, sizes, strict=True)
    ]
