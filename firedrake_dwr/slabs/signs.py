"""Checks, before anything is solved, that data such as a diffusion has the right sign, and that a flow can balance."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from ..forms.flow import Flow
from ..forms.instants import holds_time
from ..forms.links import links_in, with_links
from ..forms.weak_form import WeakForm
from ..kernels.averages import functional
from ..kernels.batch import Batch
from ..kernels.inputs import Inputs
from ..kernels.lattice import Extremes
from ..kernels.rules import Rule
from ..meshes.leaf_mesh import LeafMesh

BALANCE_POINTS = 5
"""The Gauss points in each direction of the rule that integrates a flow's net outflow."""


def check_signs(equation: WeakForm, inputs: Inputs, times: np.ndarray) -> None:
    """Refuses data of the wrong sign at points inside any cell of the user's mesh, at the given times."""
    cells = LeafMesh(inputs.forest, inputs.forest.root_keys).local
    for rule in equation.signs:
        if rule.check_if_constant() or links_in([with_links(rule.value)]):
            continue
        extremes = Extremes(rule.value, inputs)
        for time in times if holds_time([rule.value]) else times[:1]:
            least = extremes.at(cells, time).min(initial=np.inf)
            rule.check(inputs.forest.comm.allreduce(least, MPI.MIN), f" in some cell at t = {time:.12g}")


def check_balance(flow: Flow, inputs: Inputs, times: np.ndarray) -> None:
    """What flows into an enclosed domain must flow out, at all of the times."""
    cells = LeafMesh(inputs.forest, inputs.forest.root_keys).local
    rule = Rule(BALANCE_POINTS, effort=1)
    forms = [functional(terms, {}, None, rule, inputs) for terms in (flow.balance, flow.balance_sizes)]
    nets, scales = ([form.value(Batch(cells, time)) for time in times] for form in forms)
    worst = int(np.argmax(np.abs(nets)))
    flow.check_balance(nets[worst], max(scales), times[worst])
