"""64-bit names for vertices, edges, faces and dofs.

A name depends only on the names of the vertices around it, not on their order or on coordinates. So neighbours agree
on it whatever their orientation, root or rank. Two of N names coincide by chance with probability N² / 2⁶⁵.
"""

from __future__ import annotations

import numpy as np

from .reference import ReferenceCell

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
"""2⁶⁴ over the golden ratio. It is odd, so multiplying by it permutes the names (Knuth's multiplicative hashing)."""


def scramble(numbers: np.ndarray) -> np.ndarray:
    """The SplitMix64 bijection (Steele, Lea and Flood, 2014)."""
    bits = numbers.astype(np.uint64) + GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def child_vertex_names(cell: ReferenceCell, vertices: np.ndarray, child: np.ndarray) -> np.ndarray:
    """[cell, vertex], for the given child of each cell with the names `vertices`."""
    around = cell.child_weights > 0
    sums = np.einsum("nvp,np->nv", around[child].astype(np.uint64), vertices)
    return np.where((around.sum(2) == 1)[child], sums, scramble(sums))


def number_by_first_use(names: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A number for each name, counted in order of first appearance, and where each number first appears."""
    first = _first_uses(names)
    is_first = first == np.arange(len(names))
    return (np.cumsum(is_first) - 1)[first], np.flatnonzero(is_first)


def _first_uses(names: np.ndarray) -> np.ndarray:
    """Where each name first appears. By hashing, which is several times faster than sorting.

    The first name in each slot of a table is settled with all its copies. The others try again with another hash.
    """
    first = np.empty(len(names), dtype=np.int64)
    left = np.arange(len(names))
    hashes = names.astype(np.uint64)
    while len(left):
        bits = len(left).bit_length()
        hashes *= GOLDEN
        slots = (hashes >> np.uint64(64 - bits)).view(np.int64)
        table = np.full(2**bits, len(left))
        np.minimum.at(table, slots, np.arange(len(left)))
        winners = table[slots]
        first[left] = left[winners]
        has_lost = hashes[winners] != hashes
        left = left[has_lost]
        hashes = hashes[has_lost]
    return first


def positions(names: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each wanted name stands among `names`, or -1."""
    if not len(names):
        return np.full(wanted.shape, -1)
    order = np.argsort(names)
    found = order[np.searchsorted(names[order], wanted).clip(max=len(names) - 1)]
    return np.where(names[found] == wanted, found, -1)
