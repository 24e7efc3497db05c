"""Why a run is not more certain, in words: the budget's largest term, where it sits, and what to do."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..geometry.kinks import Kinks
from ..geometry.walls import place_of
from ..meshes.leaf_mesh import Cells
from ..parallel import concatenated, largest_over_ranks
from ..sweeps.local_errors import LocalErrors
from ..sweeps.record import Record
from .budget import CHECK_TERMS, ErrorBudget
from .sources.catalogue import source_named
from .sources.quadrature import Quadrature
from .sources.rounding import Rounding
from .sources.source import ErrorSource

TIE = 1e-6
"""Among errors within this share of the largest the first is named, so that rounding and the ranks cannot choose."""
NOTABLE = 0.25
"""An error source with this share of the largest term is named too. One cause may show in several terms."""
NOTABLE_SMOOTHING = 0.2
"""A polygon is named from this share of the tolerance on. Its smooth shape is only guessed."""
INTO_KINK = 3
"""A run has stalled in a kink if its worst cell is there, and has been halved so many times."""
GIVE_SHAPE = "pass the mesh through curved(mesh, {label: equation}), or give read_mesh its geometry="


@dataclass(frozen=True)
class Explanation:
    """As `ErrorSource.cause` and `advice`."""

    cause: str
    advice: str


REFINE = "Raise the limit that stopped the run"
RAISE_DEGREES = ", or pass adapt_degrees=True"
EXPLANATIONS = {
    "time": Explanation("the time steps are too long", f"{REFINE}, or time_degree"),
    "space": Explanation("the cells are too large", REFINE + RAISE_DEGREES),
    "error": Explanation("the goal is itself the error", REFINE + RAISE_DEGREES),
    "cancellation": Explanation("large local errors of both signs cancel", f"{REFINE}, or stabilise the convection"),
    "drift": Explanation("value + estimate is still moving from loop to loop", REFINE),
    "saturation": Explanation("higher degrees still change the goal", f"{REFINE}; the solution may be singular"),
    "unchecked": Explanation(
        "the solve in higher degrees that checks the estimate failed or is too large",
        f"{REFINE}, or give the job more memory",
    ),
    "thin_layers": Explanation(
        "a well's bore, or layers in a diffusion or viscosity, are thinner than the cells, and refining cannot reach "
        "them all within the limits",
        "Give a mesh that follows them",
    ),
    "rounding": Explanation(Rounding.cause, Rounding.advice),
}


def diagnosis(record: Record, budget: ErrorBudget, goal: int, is_checked: bool, given: Collection[str] = ()) -> str:
    """Sentences on one goal's budget, without a last full stop. Unless it `is_checked`, the check is still to come.

    `given` names those of `solve`'s options that the user has set, so that the advice fits them.
    """
    remark = record.findings[goal].remark if record.findings else ""
    remarks = [remark[0].upper() + remark[1:]] if remark else []
    if record.is_undefined[goal]:
        return remarks[0]
    name = budget.dominant(goal)
    opening = f"Its largest term is '{name}'"
    if name in CHECK_TERMS and record.resolves_diffusion and not is_checked:
        name = budget.dominant(goal, leaving_out=CHECK_TERMS)
        opening += f", which is settled once the others meet the tolerance. The largest of those is '{name}'"
    explanations = _explanations(record)
    explanation = explanations.get(name) or source_named(name)
    place, cell = _place(record, _local_errors(record, budget, name), goal)
    largest = budget.terms[name][goal]
    sentences = [
        f"{opening}, {largest:.3g}: {explanation.cause}{place}",
        _on_kink(cell) or _advice(name, explanation, given),
    ]
    for other, term in budget.of_goal(goal).items():
        if other != name and other not in explanations and term >= NOTABLE * largest:
            source = source_named(other)
            sentences += [f"'{other}' adds {term:.3g}: {source.cause}", _advice(other, source, given)]
    return ". ".join(remarks + sentences)


def _explanations(record: Record) -> dict[str, Explanation]:
    """The explanations of the budget's terms, but for the error sources."""
    advice = {True: f"{REFINE}, or give the flow higher degrees", False: REFINE + RAISE_DEGREES}
    return EXPLANATIONS | {
        own.name: Explanation(f"the {own.name}'s grid is too coarse", advice[own.is_flow]) for own in record.upstream
    }


def remark_on_polygon(record: Record, tolerances: np.ndarray) -> str:
    """Sentences, from the full stop before them, if kinks in the walls could matter to a goal; else nothing."""
    gains = np.zeros(len(record.goals)) + sum(part.by_smoothing for part in record.parts)
    with np.errstate(all="ignore"):
        shares = np.nan_to_num(abs(gains) / tolerances)
    goal = shares.argmax()
    if shares[goal] <= NOTABLE_SMOOTHING:
        return ""
    which = f" for '{record.goals[goal]}'" if len(record.goals) > 1 else ""
    of_parts = [abs(np.broadcast_to(part.by_smoothing, gains.shape)[goal]) for part in record.parts]
    whose = ["mesh", *(own.name for own in record.upstream)][np.argmax(of_parts)] + "'s"
    return (
        f". The {whose} boundary looks like a polygon for a curve, and the answer is the polygon's. The smooth shape's"
        f"{which} may lie about {abs(gains[goal]):.2g} {'above' if gains[goal] > 0 else 'below'} it. For that one, "
        f"{GIVE_SHAPE}"
    )


def _on_kink(cell: Cells | None) -> str:
    """The advice for a run whose worst cell has been refined into a kink; else nothing."""
    if cell is None or cell.forest.levels(cell.keys)[0] < INTO_KINK or not (kinks := Kinks.of(cell.forest.roots)):
        return ""
    centre = cell.coordinates(cell.forest.cell.centre[None])[0, 0]
    kink = kinks.nearest(centre)
    if np.linalg.norm(kink - centre) > 2 * cell.diameters[0]:
        return ""
    return (
        f"That is at a kink between two of the mesh's boundary cells, at {place_of(kink)}, where the polygon's "
        f"solution is singular. If the true shape is smooth there, {GIVE_SHAPE}"
    )


def _advice(name: str, explanation: Explanation | type[ErrorSource], given: Collection[str]) -> str:
    """What to do about a term of the budget, in a run with the given options."""
    advice = explanation.advice
    if name == Quadrature.name and "quadrature" in given:
        return f"{advice}; or leave out quadrature="
    return advice.replace(RAISE_DEGREES, "") if "adapt_degrees" in given else advice


def _local_errors(record: Record, budget: ErrorBudget, name: str) -> list[LocalErrors | None]:
    """For each part, the errors by which a term is located."""
    if name not in _explanations(record):
        return [(part.source_errors or {}).get(name) for part in record.parts]
    of_problem, *upstream = record.indicators
    if name == "time":
        return [LocalErrors.of_steps(of_problem.steps, record.parts[0].grid)]
    if name == "space":
        return [replace(of_problem, steps=np.zeros_like(of_problem.steps))]
    names = [own.name for own in record.upstream]
    if name in names:
        return [None, *(errors if own == name else None for own, errors in zip(names, upstream, strict=True))]
    if name in ("rounding", "thin_layers"):
        return []
    return list(budget.localised(record.saturation_defects))


def _place(record: Record, errors: Sequence[LocalErrors | None], goal: int) -> tuple[str, Cells | None]:
    """The largest step or cell as a clause, and that cell. A step is named only if the steps have most of the error."""
    places = ["", *(f" in the {own.name}" for own in record.upstream)]
    candidates = [entry for entry in zip(errors, record.parts, places, strict=False) if entry[0] is not None]
    sizes = np.array([local.absolute_sum()[goal] for local, *_ in candidates if local])
    if not (sizes.any() and np.isfinite(sizes).all()):
        return "", None
    cell = None
    local, part, whose = candidates[_first_largest(sizes)]
    assert local is not None
    grid = part.grid
    steps = abs(local.steps[goal])
    clause = f", most of all{whose}"
    if steps.sum() > sizes.max() / 2:
        slab = _first_largest(steps)
    else:
        largest = largest_over_ranks(local.comm, [abs(cells[goal]).max(initial=0) for cells in local.cells])
        slab = _first_largest(largest)
        leaf = _first_largest(concatenated(local.comm, abs(local.cells[slab][goal])))
        cell = Cells(grid.forest, grid.leaves[slab][leaf : leaf + 1])
        centre = cell.coordinates(grid.forest.cell.centre[None])[0, 0]
        clause += f" near x = ({', '.join(_rounded(x, cell.diameters[0] / 10) for x in centre)})"
    if not part.steady:
        start, end = grid.times[slab : slab + 2]
        clause += f" for t from {_rounded(start, (end - start) / 100)} to {_rounded(end, (end - start) / 100)}"
    return clause, cell


def _first_largest(sizes: np.ndarray) -> int:
    return int(np.argmax(sizes >= (1 - TIE) * sizes.max()))


def _rounded(number: float, resolution: float) -> str:
    return f"{round(float(number), -int(np.floor(np.log10(resolution)))) + 0.0:.15g}"
