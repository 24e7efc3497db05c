"""A stand-in for the swings of tables that are too fast for the steps, and so for every degree in time."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from itertools import product

import numpy as np

from ..forms.samples import Samples
from ..quadrature.measured import Measured

Tabulated = Measured | Samples


class Dither:
    """On each slab a table is moved by a constant, as large as what polynomials leave of it there.

    The sign alternates from slab to slab. Among tables and nodes, the signs are those of one instant, so that data
    which swings together is moved together.

    Args:
        tables: The first gives the sign.
        times: The ends of the slabs.
        modes: The number of those polynomials.
        by_peak: Whether the size is the largest deviation. Otherwise it is the rms.
        sign: That on the first slab.
    """

    probe = 0.618
    """The instant's place in its slab. No regular readings are symmetric about it."""

    def __init__(
        self, tables: Sequence[Tabulated], times: np.ndarray, modes: int, by_peak: bool, sign: int = 1
    ) -> None:
        self._tables = tables
        self._times = times
        self._modes = modes
        self._by_peak = by_peak
        self._sign = sign
        self._swing = lru_cache(2 * len(tables))(self._swing_of)

    def offset(self, table: Tabulated, time: float) -> np.ndarray:
        """What is added to a table on the slab that holds a time: a number, or [node, entry]."""
        slab = int(np.searchsorted(self._times[1:-1], time))
        leading = self._swing(self._tables[0], slab).flat[0]
        return self._sign * (-1) ** slab * np.copysign(1, leading) * self._swing(table, slab)

    def shares(self) -> np.ndarray:
        """[slab]: the largest offset of any table, relative to its range."""
        shares = np.zeros(len(self._times) - 1)
        for table, slab in product(self._tables, range(len(shares))):
            shares[slab] = np.fmax(shares[slab], abs(self._swing(table, slab)).max() / (table.range or 1))
        return shares

    def _swing_of(self, table: Tabulated, slab: int) -> np.ndarray:
        start, end = self._times[slab : slab + 2]
        deviations, rms = table.deviations(start, end, self._modes)
        if not len(deviations):
            return np.zeros(deviations.shape[1:])
        size = abs(deviations).max(0) if self._by_peak else rms
        return np.copysign(size, deviations[int(self.probe * len(deviations))])
