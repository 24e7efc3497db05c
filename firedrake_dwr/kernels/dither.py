"""A stand-in for the swings of tables that are too fast for the steps, and so for every degree in time."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from ..forms.samples import Samples
from ..quadrature.measured import Measured

Tabulated = Measured | Samples


class Swing(NamedTuple):
    """What polynomials leave of a table on one slab: its largest size, with a sign, and its rms."""

    peak: np.ndarray
    rms: np.ndarray


class Dither:
    """On each slab a table is moved by a constant, the most that polynomials leave of it there.

    The sign alternates from slab to slab. Among tables and nodes, the signs are those of one instant, so that data
    which swings together is moved together.

    Args:
        tables: The first gives the sign.
        times: The ends of the slabs.
        modes: The number of those polynomials.
        sign: That on the first slab.
    """

    probe = 0.618
    """The instant's place in its slab. No regular readings are symmetric about it."""

    def __init__(self, tables: Sequence[Tabulated], times: np.ndarray, modes: int, sign: int = 1) -> None:
        self._tables = tables
        self._times = times
        self._modes = modes
        self._sign = sign
        self._swing = lru_cache(2 * len(tables))(self._swing_of)

    def offset(self, table: Tabulated, time: float) -> np.ndarray:
        """What is added to a table on the slab that holds a time: a number, or [node, entry]."""
        slab = int(np.searchsorted(self._times[1:-1], time))
        leading = self._swing(self._tables[0], slab).peak.flat[0]
        return self._sign * (-1) ** slab * np.copysign(1, leading) * self._swing(table, slab).peak

    def shares(self) -> np.ndarray:
        """[peak or rms, slab]: the largest swing of any table, relative to its range."""
        shares = np.zeros((2, len(self._times) - 1))
        for table, slab in product(self._tables, range(shares.shape[1])):
            sizes = [abs(size).max() / (table.range or 1) for size in self._swing(table, slab)]
            shares[:, slab] = np.fmax(shares[:, slab], sizes)
        return shares

    def _swing_of(self, table: Tabulated, slab: int) -> Swing:
        start, end = self._times[slab : slab + 2]
        deviations, rms = table.deviations(start, end, self._modes)
        if not len(deviations):
            return Swing(*np.zeros((2, *deviations.shape[1:])))
        return Swing(np.copysign(abs(deviations).max(0), deviations[int(self.probe * len(deviations))]), rms)


class TypicalDither(Dither):
    """It moves a table by the rms of what polynomials leave, and not by the peak."""

    def _swing_of(self, table: Tabulated, slab: int) -> Swing:
        peak, rms = super()._swing_of(table, slab)
        return Swing(np.copysign(rms, peak), rms)
