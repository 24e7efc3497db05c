"""The error of solves that were stopped early."""

from __future__ import annotations

from ...slabs.dual import DualSlab
from .source import ErrorSource, SlabError, SlabEstimate


class Algebra(ErrorSource):
    """On large slabs: the dual's residual times u⁺ − u_h. The saturation check adds its own residual times the dual."""

    name = "algebra"
    cause = "the matrix-free solves have met rounding error before they were accurate enough"
    advice = "Ask for a wider tolerance, or rescale a form whose terms nearly cancel"

    def on_slab(self, dual: DualSlab, estimate: SlabEstimate) -> SlabError | None:
        if dual.algebraic_errors is None:
            return None
        return SlabError(step=abs(dual.algebraic_errors))
