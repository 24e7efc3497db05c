"""The list of all error sources."""

from __future__ import annotations

from .algebra import Algebra
from .contact import Contact
from .dirichlet_data import DirichletData
from .geometry import Geometry
from .heterogeneity import Heterogeneity
from .hidden_layers import HiddenLayers
from .instability import Instability
from .interfaces import Interfaces
from .optimiser import Optimiser
from .quadrature import Quadrature
from .ringing import Ringing
from .rivals import Rivals
from .rounding import Rounding
from .sharpening import Sharpening
from .singularities import Singularities
from .source import ErrorSource
from .storage_leak import StorageLeak
from .switches import Switches
from .tables import Tables

SOURCES: list[type[ErrorSource]] = [
    Quadrature,
    Geometry,
    DirichletData,
    Interfaces,
    Heterogeneity,
    StorageLeak,
    Tables,
    Switches,
    Contact,
    HiddenLayers,
    Instability,
    Ringing,
    Sharpening,
    Singularities,
    Rivals,
    Algebra,
    Optimiser,
    Rounding,
]


class Unnamed(ErrorSource):
    """The sum of all sources, in a checkpoint that does not keep them apart."""

    name = "data"
    cause = "the grid does not resolve the data, an instability, a layer or a level of u"
    advice = "Resume the run for one more loop, which tells these apart"


def source_named(name: str) -> type[ErrorSource]:
    return next((source for source in SOURCES if source.name == name), Unnamed)
