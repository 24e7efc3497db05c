"""The constants of the default marking. They change what a run costs, never what it claims."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class PlannerOptions:
    """Work is in the units of `costs.py`."""

    # How far to go
    aim: float = 0.65
    """The share of the tolerance at which a step aims, since missing it costs a whole loop."""
    least_reduction: float = 2.0
    """A step tries to divide the error by this at least; less would not repay a loop."""
    check_allowance: float = 2.0
    """The saturation check is expected to add so many times what one more degree leaves of the error."""
    priced_work: float = 2e6
    """After a loop that is cheaper than this, a plan does not weigh the prices of the two checks."""
    price_from_above: float = 0.7
    """The saturation check's work for each of its dofs, over a loop's for each of the dual's."""
    price_from_below: float = 0.2
    """The work of the check from below, over the loop's."""
    error_from_below: float = 0.25
    """That check multiplies the uncertainty, so the error must be this share of the target."""
    failed_check: float = 10.0
    """An infinite uncertainty counts as so many times the larger of the tolerance and the other terms."""
    first_suspicion: float = 1.0
    """After a run's first check, the term `sharpening` counts as at most so many tolerances."""
    no_tolerance: float = 100.0
    """The largest reduction at which to aim if some tolerance is zero."""
    farthest: float = 1e8
    """The largest reduction at which to aim if all tolerances are positive. Rates say nothing that far away."""
    meaningless: float = 10.0
    """A slab's errors count as at most so many times the goal. Beyond that they do not tell which slab is worse."""
    stale_drift: float = 5.0
    """Drift that multiplies the uncertainty by this comes from blind loops, and ends once the grid outgrows them."""
    usual_drift: float = 1.5
    """The factor that is then expected of it instead."""
    futile: float = 4.0
    """The run ends if what the depth limit keeps is past the tolerance, and so many times the rest."""

    # Rates
    flow_rate: float = 1.5
    """Times its degree: the order at which a flow's error falls. It is below 2, since flows have corners."""
    unseen: float = 1000.0
    """An uncertainty of so many times the estimate's parts is not about them."""
    free_growth: float = 3.0
    """A step that grew the dofs by less than this was held back by no limit, so its outcome tests the rates."""
    least_credit: float = 0.5
    """The share of the rates that is believed even after such a step has gained nothing."""

    # The size of a step
    most_growth: float = 8.0
    """A loop may cost so many times the last one. Indicators say little about grids far away."""
    least_growth: float = 2.5
    """A loop that does not reach the target still costs so many times the last, so that the loops' sum stays small."""
    share_before_last: float = 1 / 6
    """Between those bounds it costs this share of the last loop that is foreseen."""
    small_work: float = 1e5
    """A loop that is cheaper than this counts as that dear, since a run's fixed costs then prevail."""
    overshoot: float = 1.5
    """No grid has more than so many times `max_dofs`."""
    least_gain: float = 0.7
    """A plan that leaves more than this share of the error is not worth its loop."""
    stuck_growth: float = 1.5
    """A run that has grown less in two loops may be merging what it refined before, and merges no more."""
    most_halvings: int = 3
    """How often one step may halve a cell or a slab."""
    most_merges: int = 2
    """How often one step may merge a cell."""
    far_halvings: int = 10
    """`most_halvings` for the plans that only compare degrees and foresee the last loop."""

    # Degrees
    highest_degrees: tuple[int, int, int] = (7, 5, 3)
    """In 1D, 2D and 3D. The check is two degrees higher, and its dense cell matrices grow like p to the 2d."""
    highest_time_degree: int = 5
    most_raise: int = 2
    """In one step, since the decay of the modes is measured only at the present degree."""
    work_of_new_degrees: float = 3e5
    """The work of making the forms of new degrees, and of loading their kernels."""

    # Layers
    far_from_target: float = 8.0
    """Layers get a step of their own if the error must fall so many times."""
    wiggling: float = 10.0
    """Layers also get one if neighbours cancel all but one part in so many of the indicators, as the dual's do."""
