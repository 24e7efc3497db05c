"""From the user's controls to their `Coordinates` and back. The vector is whole on every rank."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any

import firedrake
import numpy as np
import ufl
from mpi4py import MPI

from ..arguments import in_seconds
from ..forms.controls import Control, Controls
from ..forms.expressions import is_parameter, is_uniform, parameter_values
from ..interop.controls import ControlValues
from ..kernels.snapshot import Snapshot
from ..parallel import concatenated
from .coordinates import Coordinates


class ControlVector:
    """All methods are collective.

    Args:
        controls: Their present values must lie within the bounds.
        tolerances: The user's `control_tolerance`.
        bounds: The user's.
        comm: The run's.

    Attributes:
        tolerances: [control].
        coordinates: The coordinates of the vector y.
    """

    def __init__(self, controls: Controls, tolerances: Any, bounds: Any, comm: MPI.Comm) -> None:
        self.controls = controls
        self.tolerances = _checked_tolerances(tolerances, len(controls))
        self._fields = [[_field(field, comm) for field in fields] for fields in controls.fields]
        masses = [np.concatenate([field.masses() for field in fields]) for fields in self._fields]
        owner = np.arange(len(masses)).repeat(list(map(len, masses)))
        self._scales = np.sqrt(np.concatenate(masses)) / self.tolerances[owner]
        lower, upper = self._checked_bounds(bounds)
        self.coordinates = Coordinates(
            owner=owner, masses=np.concatenate(masses), lower=lower * self._scales, upper=upper * self._scales
        )
        self._bounds = lower, upper

    def entries(self) -> np.ndarray:
        """The values that the controls have now, in their own units."""
        return self._gathered(self.controls.given)

    def read(self) -> np.ndarray:
        """y, for the values that the controls have now."""
        return self.entries() * self._scales

    def unscaled(self, y: np.ndarray) -> np.ndarray:
        """The entries that some coordinates stand for."""
        return y / self._scales

    def assign(self, y: np.ndarray) -> None:
        """Gives the controls those values. One that lies on a bound gets that to the last bit."""
        values = self.unscaled(y)
        for scaled, bound in zip((self.coordinates.lower, self.coordinates.upper), self._bounds, strict=True):
            values = np.where(y == scaled, bound, values)
        self.assign_entries(values)

    def assign_entries(self, values: np.ndarray) -> None:
        """Gives the controls some values in their own units, as `entries` returns them."""
        for fields, parts in zip(self._fields, self._split(values), strict=True):
            for field, part in zip(fields, parts, strict=True):
                field.assign(part)

    def stored(self, snapshot: Snapshot) -> list[ControlValues]:
        """The values that the controls have now."""
        return [
            ControlValues(parameter_values(control).reshape(control.ufl_shape))
            if is_parameter(control)
            else ControlValues.read(control, snapshot.forest_under(control))
            for control in self.controls.given
        ]

    def restored(self, values: Sequence[ControlValues]) -> np.ndarray:
        """y, from what was `stored`. Rounding does not take it out of the bounds."""
        given = [entry.as_value(space) for entry, space in zip(values, self._spaces(), strict=True)]
        return self.coordinates.clipped(self._gathered(given) * self._scales)

    def gradient(self, derivatives: Sequence[ControlValues]) -> np.ndarray:
        """dJ/dy"""
        given = [entry.as_derivative(space) for entry, space in zip(derivatives, self._spaces(), strict=True)]
        return self._gathered(given) / self._scales

    def norms(self, y: np.ndarray) -> np.ndarray:
        """[control], in its own units: the L² norm of a Function, and the Euclidean one of numbers."""
        pairs = zip(self._fields, self._split(y / self._scales), strict=True)
        return np.sqrt(
            [sum(part @ field.times_mass(part) for field, part in zip(*pair, strict=True)) for pair in pairs]
        )

    def measures(self, y: np.ndarray) -> np.ndarray:
        """[control]: a single number itself, and otherwise the norm."""
        first_entries = np.cumsum(self.coordinates.counts) - self.coordinates.counts
        return np.where(self.coordinates.counts == 1, (y / self._scales)[first_entries], self.norms(y))

    def along(self, number: int, y: np.ndarray) -> np.ndarray:
        """The covector that measures how far one control moves in the direction that it has in y, in its own units."""
        own = np.where(self.coordinates.owner == number, y, 0.0)
        pairs = zip(self._fields, self._split(own / self._scales), strict=True)
        product = np.concatenate([field.times_mass(part) for pair in pairs for field, part in zip(*pair, strict=True)])
        return product / self._scales / self.norms(own)[number]

    def description(self) -> dict[str, Any]:
        """For a fingerprint: what tells this search from another, on any number of ranks."""
        sums = []
        for bound in self._bounds:
            for number in range(len(self.controls)):
                entries = bound[(self.coordinates.owner == number) & np.isfinite(bound)]
                sums += [[len(entries)], [float(abs(entries).sum()), float(entries.sum())]]
        return {"controls": str(self.coordinates.counts.tolist()), "bounds": sums}

    def _spaces(self) -> list[Any]:
        return [None if is_parameter(control) else control.function_space() for control in self.controls.given]

    def _split(self, entries: np.ndarray) -> list[list[np.ndarray]]:
        """For each control and field."""
        ends = np.cumsum([field.size for fields in self._fields for field in fields])
        parts = iter(np.split(entries, ends[:-1]))
        return [[next(parts) for _ in fields] for fields in self._fields]

    def _gathered(self, given: Sequence[Any]) -> np.ndarray:
        """[entry], from numbers or a Firedrake object for each control."""
        return np.concatenate([_entries(fields, entry) for fields, entry in zip(self._fields, given, strict=True)])

    def _checked_bounds(self, bounds: Any) -> tuple[np.ndarray, np.ndarray]:
        count = len(self.controls)
        pairs = [None] * count if bounds is None else bounds
        if not isinstance(pairs, Sequence | np.ndarray) or len(pairs) != count or not all(map(_is_pair, pairs)):
            raise ValueError(
                f"bounds needs a pair (lower, upper) for each of the {count} control(s), with None for no bound."
            )
        lower = []
        upper = []
        for number, pair in enumerate(pairs):
            low, high = (None, None) if pair is None else pair
            lower.append(self._bound(number, -np.inf if low is None else low))
            upper.append(self._bound(number, np.inf if high is None else high))
            name = self.controls.names[number]
            start = _entries(self._fields[number], self.controls.given[number])
            if not np.isfinite(start).all():
                raise ValueError(f"{name} is NaN or infinite.")
            if not (lower[-1] <= upper[-1]).all():
                raise ValueError(f"The lower bound of {name} is NaN, or lies above its upper bound.")
            if not ((lower[-1] <= start) & (start <= upper[-1])).all():
                raise ValueError(f"{name} starts outside its bounds. Assign it a first guess within them.")
        return np.concatenate(lower), np.concatenate(upper)

    def _bound(self, number: int, bound: Any) -> np.ndarray:
        """[its entry]"""
        control = self.controls.given[number]
        fields = self._fields[number]
        what = f"A bound of {self.controls.names[number]}"
        if isinstance(bound, firedrake.Function | firedrake.Constant):
            if is_parameter(bound):
                bound = parameter_values(bound).reshape(bound.ufl_shape)
            elif isinstance(control, firedrake.Function) and bound.function_space() == control.function_space():
                return _entries(fields, bound)
            else:
                raise ValueError(f"{what} is a Function in another space than that control's.")
        numbers = in_seconds(bound, what)
        if numbers.shape not in ((), control.ufl_shape):
            raise ValueError(f"{what} has the shape {numbers.shape}, but that control {control.ufl_shape}.")
        ends = np.cumsum([field.components for field in fields])
        of_fields = np.split(np.broadcast_to(numbers, control.ufl_shape).ravel(), ends[:-1])
        return np.concatenate([np.resize(part, field.size) for field, part in zip(fields, of_fields, strict=True)])


class _Field:
    """A Constant, or a Function in R: numbers that every rank has."""

    def __init__(self, field: Control) -> None:
        self._field = field
        self.components = int(np.prod(field.ufl_shape))
        self.size = self.components

    def entries(self, field: Any) -> np.ndarray:
        """The entries of an object of its kind, or of a Cofunction."""
        return field.dat.data_ro.ravel()

    def assign(self, entries: np.ndarray) -> None:
        self._field.dat.data[:] = entries.reshape(self._field.dat.data_ro.shape)

    def masses(self) -> np.ndarray:
        return np.ones(self.size)

    def times_mass(self, entries: np.ndarray) -> np.ndarray:
        return entries


class _DistributedField(_Field):
    """Any other Function of one field. Its entries are those of all ranks, in their order."""

    def __init__(self, field: firedrake.Function, comm: MPI.Comm) -> None:
        super().__init__(field)
        self._comm = comm
        space = field.function_space().collapse()
        mass = ufl.inner(firedrake.TrialFunction(space), firedrake.TestFunction(space)) * ufl.dx
        self._mass = firedrake.assemble(mass, mat_type="aij").petscmat
        self._owned = slice(*self._mass.getOwnershipRange())
        self.size = self._mass.getSize()[0]

    def entries(self, field: Any) -> np.ndarray:
        return concatenated(self._comm, super().entries(field))

    def assign(self, entries: np.ndarray) -> None:
        super().assign(entries[self._owned])

    def masses(self) -> np.ndarray:
        return concatenated(self._comm, self._mass.getDiagonal().array)

    def times_mass(self, entries: np.ndarray) -> np.ndarray:
        factor, product = self._mass.createVecs()
        factor.array[:] = entries[self._owned]
        self._mass.mult(factor, product)
        return concatenated(self._comm, product.array)


def _field(field: Control, comm: MPI.Comm) -> _Field:
    return _Field(field) if is_uniform(field) else _DistributedField(field, comm)


def _entries(fields: list[_Field], given: Any) -> np.ndarray:
    """The entries of one control, from numbers or from a Firedrake object."""
    if isinstance(given, float | np.ndarray):
        return np.ravel(given)
    parts = given.subfunctions if len(fields) > 1 else [given]
    return np.concatenate([field.entries(part) for field, part in zip(fields, parts, strict=True)])


def _is_pair(pair: Any) -> bool:
    return pair is None or (isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2)


def _checked_tolerances(given: Any, count: int) -> np.ndarray:
    values = list(given) if np.ndim(given) else [given] * count
    if len(values) != count:
        raise ValueError(f"control_tolerance has {len(values)} entries for {count} control(s).")
    if not all(isinstance(value, Real) and 0 < float(value) < np.inf for value in values):
        raise ValueError(f"control_tolerance must be a positive number, or one for each control, not {given!r}.")
    return np.array(values, dtype=float)
