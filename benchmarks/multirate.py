"""The pulsing channel with the flow on its own slabs, and on the tracer's."""

from dataclasses import replace
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
from pulsing_channel import pulsing_channel

import firedrake_dwr as dwr
from firedrake_dwr.adaptivity.passes import Passes
from firedrake_dwr.meshes.grid import Grid, Grids
from firedrake_dwr.sweeps.record import Record

from .clock import measured, show


def multirate() -> None:
    run = partial(dwr.solve, pulsing_channel(1, 1e-3), dwr.L2Norm(), [0, 1.25, 2.5], tolerance=5e-4, adapt_degrees=True)
    run(max_loops=2)  # Compiles most kernels.
    record_on = Passes.record_on

    def on_equal_steps(self: Passes, grids: Grids, *rest: Any) -> Record:
        times = np.union1d(grids.grid.times, grids.upstream[0].times)
        grid, flow = (
            Grid(own.forest, times, [own.leaves[own.locate(end)[0]] for end in times[1:]]) for own in grids.parts
        )
        return record_on(self, replace(grids, grid=grid, upstream=[flow]), *rest)

    with patch.object(Passes, "record_on", on_equal_steps):
        theirs, equal = measured(run, 1)
    ours, result = measured(run, 1)
    counts = [f"{len(own.flow_times) - 1} slabs of the flow for {len(own.times) - 1}" for own in (result, equal)]
    show(f"The pulsing channel, {counts[0]}", ours, theirs, f"with {counts[1]}", "below 1")
