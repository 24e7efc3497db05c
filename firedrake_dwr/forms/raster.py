"""Gridded data as an expression in x and t."""

from __future__ import annotations

from math import prod
from typing import Any

import firedrake
import numpy as np
import ufl
from scipy import ndimage
from ufl.classes import Expr, FixedIndex, Indexed

from ..arguments import flag, in_seconds
from ..entry import entry_point
from ..interop.reading import space_of, supported_cell
from ..interop.submeshes import common_ancestor
from ..meshes.lagrange import lagrange
from .expressions import components
from .samples import Lattice, Samples, between, check_size
from .time import t

TIME = -1
"""Stands for t among the numbers of the mesh's axes."""
AXIS_NAMES = {"x": 0, "lon": 0, "longitude": 0, "easting": 0, "y": 1, "lat": 1, "latitude": 1, "northing": 1, "z": 2}
"""The dimensions of a DataArray that tell their axis."""


@entry_point
def Raster(axes: Any, values: Any = None, of: Any = None, pixels: bool = False) -> Expr:
    """Gridded data as a UFL expression: a `Table` in several variables. Beyond its grid it keeps the nearest value.

    Args:
        axes: The points along each axis, rising or falling, and evenly spaced or not. Or an `xarray.DataArray`, which
            stands for `values` too.
        values: `values[i, j, …]` at those points. One or two further axes make it a vector or a tensor. NaN, or a mask,
            may mark what lies outside the domain.
        of: What the axes are: the mesh's `SpatialCoordinate`, or a tuple of its entries and `t`.
        pixels: Whether each value fills the box around its point. Otherwise the data is multilinear.
    """
    names: list[str] = []
    if hasattr(axes, "dims") and hasattr(axes, "coords"):
        of = values if of is None else of
        axes, values, names = _of_data_array(axes, of)
    elif values is None:
        raise TypeError("A Raster needs axes and values, or an xarray.DataArray in their place.")
    mesh, numbers = _read_of(of)
    mesh = common_ancestor([mesh]) or mesh  # For a Submesh of facets, its parent.
    if len(numbers) == 1 and len(axes) != 1:
        axes = [axes]
    if isinstance(of, ufl.SpatialCoordinate) and sorted(AXIS_NAMES.get(name, TIME) for name in names) == numbers:
        numbers = [AXIS_NAMES[name] for name in names]
    points = [_read_axis(axis, place) for place, axis in enumerate(axes)]
    shape = _check_shape(np.shape(values), points, numbers)
    values = in_seconds(values, "A Raster's values")
    for place, axis in enumerate(points):
        if axis[0] > axis[-1]:
            points[place] = axis[::-1].copy()
            values = np.flip(values, place)

    pixels = flag(pixels, "pixels")
    order = np.argsort(numbers).tolist()
    in_space = [place for place in order if numbers[place] != TIME]
    lattice = Lattice(tuple(numbers[place] for place in in_space), tuple(points[place] for place in in_space), pixels)
    values = np.moveaxis(values, order, range(len(order))).reshape(-1, prod(lattice.shape), prod(shape))
    values, missing = _filled(np.ascontiguousarray(values), lattice)
    times = points[order[0]] if len(values) > 1 else None
    if pixels and times is not None:
        times = np.append(times[0], between(times))
    return symbol_for(Samples(lattice, values, times, pixels, missing), mesh, shape)


def symbol_for(samples: Samples, mesh: Any, shape: tuple[int, ...]) -> Expr:
    """The expression that stands for a lattice's samples. Firedrake itself sees their interpolant at t = 0."""
    assert isinstance(samples.grid, Lattice)
    cell = supported_cell(mesh)
    basis = lagrange(cell, 0, False) if samples.grid.pixels else lagrange(cell, 1)
    places = firedrake.Function(space_of(mesh, basis, (cell.dim,))).interpolate(ufl.SpatialCoordinate(mesh))
    nodes, weights = samples.grid.stencils(places.dat.data_ro.reshape(-1, cell.dim))
    function = firedrake.Function(space_of(mesh, basis, shape), name="raster")
    values = np.einsum("pn,pne->pe", weights, samples.at(0.0)[nodes])
    function.dat.data[:] = values.reshape(function.dat.data_ro.shape)
    return samples.stand_behind(function)


def _of_data_array(array: Any, of: Any) -> tuple[list[Any], Any, list[str]]:
    """The axes, the values and the axes' names. A spare dimension of length one, such as a band, is dropped."""
    count = len(_read_of(of)[1])
    for name in [name for name in array.dims if array.sizes[name] == 1][: max(array.ndim - count, 0)]:
        array = array.isel({name: 0})
    if lacking := [name for name in array.dims[:count] if name not in array.coords]:
        raise ValueError(f"A Raster's DataArray has no coordinates along {lacking[0]!r}. Give them by assign_coords.")
    return (
        [array[name].values for name in array.dims[:count]],
        array,
        [str(name).lower() for name in array.dims[:count]],
    )


def _read_of(of: Any) -> tuple[Any, list[int]]:
    """The mesh, and the number of each axis."""
    entries = [entry for part in (of if isinstance(of, tuple | list) else [of]) for entry in _entries(part)]
    numbers = [TIME if entry is t else _axis_number(entry) for entry in entries]
    in_space = [entry for entry in entries if entry is not t]
    if not in_space or None in numbers or len(set(numbers)) < len(numbers):
        raise ValueError(
            "A Raster's of= must be the mesh's SpatialCoordinate x, or a tuple of different entries of it and t, such "
            "as (t, x[1], x[0]). Shift or scale the axes themselves, and use Table for t alone."
        )
    return ufl.domain.extract_unique_domain(in_space[0]), [number for number in numbers if number is not None]


def _entries(part: Any) -> list[Any]:
    return components(part) if isinstance(part, Expr) else [part]


def _axis_number(entry: Any) -> int | None:
    if not (isinstance(entry, Indexed) and isinstance(entry.ufl_operands[0], ufl.SpatialCoordinate)):
        return None
    (index,) = entry.ufl_operands[1]
    return int(index) if isinstance(index, FixedIndex) else None


def _read_axis(axis: Any, place: int) -> np.ndarray:
    what = f"A Raster's axis {place}"
    points = in_seconds(axis, what)
    if points.ndim != 1 or not len(points) or not np.isfinite(points).all():
        raise ValueError(f"{what} must be a list of finite numbers. It has the shape {points.shape}.")
    steps = np.diff(points) * np.sign(points[-1] - points[0])
    if (steps <= 0).any():
        index = int(np.argmax(steps <= 0))
        raise ValueError(
            f"{what} must rise or fall strictly, but its entry {index}, {points[index]:.15g}, is followed by "
            f"{points[index + 1]:.15g}."
        )
    return points


def _check_shape(shape: tuple[int, ...], points: list[np.ndarray], numbers: list[int]) -> tuple[int, ...]:
    """The shape of one value."""
    counts = tuple(map(len, points))
    if len(counts) != len(numbers):
        raise ValueError(f"A Raster has {len(counts)} axes, but its of= has {len(numbers)} entries.")
    if shape[: len(counts)] != counts or len(shape) > len(counts) + 2:
        raise ValueError(
            f"A Raster has axes of the lengths {counts}, but values of the shape {shape}. Each value needs one point "
            "along each axis, in their order; for a pixel that is its centre."
        )
    snapshots = counts[numbers.index(TIME)] if TIME in numbers else 1
    check_size("A Raster", snapshots, prod(counts) // snapshots, prod(shape[len(counts) :]))
    return shape[len(counts) :]


def _filled(values: np.ndarray, lattice: Lattice) -> tuple[np.ndarray, np.ndarray | None]:
    """The values with the nearest node's where they are not finite, and those nodes. A run refuses those inside."""
    missing = ~np.isfinite(values).all((0, 2))
    if not missing.any():
        return values, None
    if missing.all():
        snapshot = int(np.argmin(np.isfinite(values).any((1, 2))))
        raise ValueError(f"A Raster is NaN, infinite or missing at all its points, as in its snapshot {snapshot}.")
    nearest = ndimage.distance_transform_edt(
        missing.reshape(lattice.shape), return_distances=False, return_indices=True
    )
    values[:, missing] = values[:, np.ravel_multi_index(tuple(nearest), lattice.shape).ravel()[missing]]
    return values, missing
