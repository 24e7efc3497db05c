"""Whether boxes that a search is about to leave still hide something from all their points."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from .composite_rule import CompositeRule, hulls_of
from .formulas import Formula, in_order, ranges, values
from .operations import Range
from .roughness import Roughness

FAR = 10
"""An enclosure this many times wider than the samples is more than interval arithmetic's usual excess."""
PROBES = 64
"""The boxes that are followed all the way down. A sheet crosses many, so a few find it."""
INWARD = 0.0577
"""An arbitrary small share by which samples move from the corners to the centre."""


def hides_something(
    roots: list[Formula], sources: list[Formula], boxes: CompositeRule, times: Range, comm: MPI.Comm, at_jumps: bool
) -> bool:
    """Whether the data takes values in the boxes that no sample shows. Collective.

    An enclosure far wider than the samples is suspect, and a deep look into a few boxes must confirm it.
    """
    parts = in_order(roots)
    instants = (times.low + times.high) / 2
    varying = [part for part in parts if part.in_space]

    def widths(spans: list[Range]) -> np.ndarray:
        local = [
            (np.fmin.reduce(low, None, initial=np.inf), np.fmax.reduce(high, None, initial=-np.inf))
            for low, high in spans
        ]
        ends = np.array(comm.allgather(local))
        with np.errstate(invalid="ignore"):
            return ends[..., 1].max(0) - ends[..., 0].min(0)

    def sampled(points: np.ndarray, instants: np.ndarray) -> np.ndarray:
        known = values(parts, points, instants)
        return widths([Range(known[part], known[part]) for part in varying])

    hulls = hulls_of(boxes.pieces)
    known = ranges(parts, hulls, Range(instants, instants))
    # Corners are round numbers, as the edges of data are: one that lies in a sheet by chance must not hide all of it.
    inside = hulls + (INWARD if at_jumps else 0) * (hulls.mean(0) - hulls)
    enclosed = widths([known[part] for part in varying])
    seen = sampled(inside, instants)
    suspect = np.isfinite(enclosed) & (enclosed > FAR * seen)
    if not suspect.any():
        return False
    found = sampled(*_deep_points(Roughness(roots, sources), boxes, instants))
    return bool((suspect & (found > FAR * seen) & (found > 1e-6 * enclosed)).any())


def _deep_points(roughness: Roughness, boxes: CompositeRule, instants: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners that are met on following a few rough boxes all the way down, and the time of each."""
    forest = boxes.cells.forest
    points = [np.zeros((0, forest.cell.dim))]
    times = [np.zeros(0)]
    while len(kept := np.flatnonzero(forest.levels(boxes.pieces.keys) < forest.deepest)):
        kept = kept[:: 1 + len(kept) // PROBES]
        boxes = boxes.taken(kept).halved_in_space(np.full(len(kept), True))
        instants = instants[kept].repeat(forest.family_size)
        hulls = hulls_of(boxes.pieces)
        points.append(hulls.reshape(-1, forest.cell.dim))
        times.append(np.tile(instants, len(hulls)))
        rough = (roughness.excess(hulls, Range(instants, instants), np.full(len(boxes), True)) > 1).any(0)
        boxes = boxes.taken(np.flatnonzero(rough))
        instants = instants[rough]
    return np.concatenate(points), np.concatenate(times)
