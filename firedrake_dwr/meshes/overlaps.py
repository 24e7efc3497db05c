"""Which boxes overlap, where each is a product of intervals that come from halving [0, SIDE]."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

SIDE = 2**31
"""The width of a root. Every coordinate then fits into 32 bits."""
FEW = 3
"""A region's boxes are compared pair by pair once that makes no more than so many pairs for each box."""


class Extents(NamedTuple):
    """Boxes, each in a root, from `low[axis, box]` to `high[axis, box]`."""

    root: np.ndarray
    low: np.ndarray
    high: np.ndarray


class _Members(NamedTuple):
    """A row for each box in each region that it meets."""

    box: np.ndarray
    region: np.ndarray

    def within(self, regions: np.ndarray) -> _Members:
        """The overlaps in the chosen regions, which are numbered anew."""
        rows = regions[self.region]
        return _Members(self.box[rows], (np.cumsum(regions) - 1)[self.region[rows]])

    def halved(self, extents: Extents, axis: int, middles: np.ndarray) -> _Members:
        """The upper halves follow all the lower ones."""
        middle = middles[self.region]
        below = extents.low[axis][self.box] < middle
        above = extents.high[axis][self.box] > middle
        regions = self.region[below], self.region[above] + len(middles)
        return _Members(np.concatenate([self.box[below], self.box[above]]), np.concatenate(regions))


def overlaps(tiles: Extents, boxes: Extents) -> tuple[np.ndarray, np.ndarray]:
    """All pairs of a tile and a box that overlap. The tiles do not overlap each other.

    Each root is halved, axis after axis, wherever some tile is thinner than what is left.
    """
    dim = len(tiles.low)
    count = 1 + max(tiles.root.max(initial=0), boxes.root.max(initial=0))
    first = _Members(np.arange(len(tiles.root)), tiles.root)
    second = _Members(np.arange(len(boxes.root)), boxes.root)
    low = np.zeros((dim, count), dtype=np.int64)
    size = np.full((dim, count), SIDE)
    found = []
    while True:
        of_tiles = np.bincount(first.region, minlength=low.shape[1])
        of_boxes = np.bincount(second.region, minlength=low.shape[1])
        crowded = of_tiles * of_boxes > FEW * (of_tiles + of_boxes)
        if (done := ~crowded & (of_tiles * of_boxes > 0)).any():
            found.append(_compared(tiles, boxes, first.within(done), second.within(done), low[:, done]))
        if not crowded.any():
            tile, box = np.hstack([np.zeros((2, 0), dtype=int), *found])
            return tile, box
        first = first.within(crowded)
        second = second.within(crowded)
        low = low[:, crowded]
        size = size[:, crowded]
        for axis in range(dim):
            thinner = tiles.high[axis][first.box] - tiles.low[axis][first.box] < size[axis][first.region]
            if thinner.any():
                halved = np.bincount(first.region[thinner], minlength=low.shape[1]) > 0
                size[axis] >>= halved
                middles = np.where(halved, low[axis] + size[axis], SIDE)
                first = first.halved(tiles, axis, middles)
                second = second.halved(boxes, axis, middles)
                low = np.tile(low, 2)
                size = np.tile(size, 2)
                low[axis, len(middles) :] = middles


def _compared(tiles: Extents, boxes: Extents, first: _Members, second: _Members, low: np.ndarray) -> np.ndarray:
    """[tile or box, pair]. A pair that meets in several regions counts in the one that has its lowest point."""
    counts = np.bincount(first.region)
    repeats = counts[second.region]
    places = np.arange(repeats.sum()) + (np.cumsum(counts)[second.region] - np.cumsum(repeats)).repeat(repeats)
    tile = first.box[np.argsort(first.region, kind="stable")][places]
    box = second.box.repeat(repeats)
    region = second.region.repeat(repeats)
    for axis in range(len(low)):
        start = np.maximum(tiles.low[axis][tile], boxes.low[axis][box])
        meet = (start < np.minimum(tiles.high[axis][tile], boxes.high[axis][box])) & (start >= low[axis][region])
        tile = tile[meet]
        box = box[meet]
        region = region[meet]
    return np.array([tile, box])
