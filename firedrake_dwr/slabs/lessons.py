"""What a run has learnt from its solves, and what steers its later ones. Checkpoints store it."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import asdict, dataclass, field
from typing import Any


@dataclass
class LevelLessons:
    """What the slabs of one level have shown. Poles have the numbers that `laws_of` gives them.

    Attributes:
        failed: The candidates of a `SolverPlan` that are not to be tried again.
        rescuer: The candidate that last solved a slab on which Newton's method had failed.
        pole_sides: [pole], the sign that its denominator must keep; zero if it need not.
        poles_past_zero: The poles whose denominators have that sign at u = 0 too.
        has_crossed_past_zero: Whether some iterate has crossed one of those.
        has_no_stiff_terms: Whether the goals have been shown to need no projection.
    """

    failed: set[str] = field(default_factory=set)
    rescuer: str | None = None
    pole_sides: list[int] = field(default_factory=list)
    poles_past_zero: list[int] = field(default_factory=list)
    has_crossed_past_zero: bool = False
    has_no_stiff_terms: bool = False


@dataclass
class Lessons:
    """The lessons of a whole run. They are the same on all ranks.

    Attributes:
        levels: The lessons of each level, by its name and its degrees.
        reflected: The poles that the form and the goals reflect; None if the run has never had to.
        projected: The objectives that are read by their projection in time.
    """

    levels: dict[str, LevelLessons] = field(default_factory=dict)
    reflected: list[int] | None = None
    projected: list[int] = field(default_factory=list)

    def of(self, name: str, degrees: tuple[int, int]) -> LevelLessons:
        """The lessons of one level."""
        key = "{} in degrees {}, {}".format(name, *degrees)
        if key not in self.levels:
            self.levels[key] = LevelLessons()
        return self.levels[key]

    def take_over(self, other: Lessons) -> None:
        """Replace all by a copy of what another run has learnt."""
        vars(self).update(vars(deepcopy(other)))

    def as_json(self) -> dict[str, Any]:
        levels = {key: asdict(level) | {"failed": sorted(level.failed)} for key, level in self.levels.items()}
        return vars(self) | {"levels": levels}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Lessons:
        levels = {
            key: LevelLessons(**level | {"failed": set(level["failed"])})
            for key, level in stored.get("levels", {}).items()
        }
        return cls(levels, stored.get("reflected"), stored.get("projected", []))
