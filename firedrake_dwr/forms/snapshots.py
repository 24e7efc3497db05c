"""A `Table` whose values are Functions or Rasters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake
import numpy as np
from ufl.classes import Expr, Variable

from ..errors import UnsupportedError
from ..interop.piecewise import require_values_in_cells
from ..interop.reading import in_lagrange_basis, own_basis, space_of
from ..parallel import concatenated
from .expressions import fields_of, varies_in_space
from .links import links_in, with_links
from .raster import symbol_for
from .samples import Lattice, Samples, SpaceNodes, check_size, samples_of


def are_snapshots(values: Any) -> bool:
    """Whether a Table's values hold a field."""
    is_listed = isinstance(values, Sequence) or getattr(values, "dtype", None) == np.dtype(object)
    return is_listed and any(isinstance(value, Expr) and varies_in_space(value) for value in values)


def snapshots(times: np.ndarray, fields: Sequence[Any], steps: bool) -> Expr:
    """The expression that stands for some fields at their times, with the values that they have now. Collective."""
    if len(fields) != len(times):
        raise ValueError(f"A Table has {len(times)} times, but {len(fields)} snapshots.")
    fields = [field.ufl_operands[0] if isinstance(field, Variable) else field for field in fields]
    for number, field in enumerate(fields):
        _check_kind(field, fields[0], f"A Table's snapshot {number}")
    first = fields[0]
    mesh = first.function_space().mesh().unique()
    own_times = times if len(times) > 1 else None
    if of_first := samples_of(first):
        rasters = [samples for samples in map(samples_of, fields) if samples is not None]
        check_size("A Table", len(times), *of_first.values.shape[1:])
        masks = [raster.missing for raster in rasters if raster.missing is not None]
        values = np.concatenate([raster.values for raster in rasters])
        missing = np.any(masks, axis=0) if masks else None
        return symbol_for(Samples(of_first.grid, values, own_times, steps, missing), mesh, first.ufl_shape)

    basis = own_basis(first)
    scalars = space_of(mesh, basis, ())
    entries = first.function_space().value_size
    check_size("A Table", len(times), scalars.dim(), entries)
    values = np.empty((len(times), scalars.dim(), entries))
    for number, field in enumerate(fields):
        values[number] = concatenated(mesh.comm, in_lagrange_basis(field, basis).dat.data_ro.reshape(-1, entries))
        if not np.isfinite(values[number]).all():
            raise ValueError(f"A Table's snapshot {number}, at t = {times[number]:.15g}, holds NaN or infinity.")
    samples = Samples(SpaceNodes(basis, scalars), values, own_times, steps)
    function = firedrake.Function(space_of(mesh, basis, first.ufl_shape), name="snapshots")
    first_owned = mesh.comm.exscan(len(function.dat.data_ro)) or 0
    owned = slice(first_owned, first_owned + len(function.dat.data_ro))
    function.dat.data[:] = samples.at(0.0)[owned].reshape(function.dat.data_ro.shape)
    return samples.stand_behind(function)


def _check_kind(field: Any, first: Any, what: str) -> None:
    if not isinstance(field, firedrake.Function) or links_in([with_links(field)]):
        raise TypeError(f"{what} must be a Function or a Raster, like the others, not {type(field).__name__}.")
    if len(fields_of(field)) > 1:
        raise UnsupportedError(f"{what} is a mixed Function. Make a Table for each of its fields.")
    require_values_in_cells(field, what)
    own, of_first = samples_of(field), samples_of(first)
    if own and (own.times is not None or not isinstance(own.grid, Lattice)):
        raise ValueError(f"{what} changes in time itself.")
    if own and of_first:
        is_alike = own.grid == of_first.grid and field.ufl_shape == first.ufl_shape
    else:
        is_alike = own is of_first and field.function_space() == first.function_space()
    if not is_alike:
        raise ValueError(f"{what} has another grid, space or shape than the first. Interpolate them all onto one.")
