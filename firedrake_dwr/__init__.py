"""Time-dependent PDEs in Firedrake, solved to a tolerance in the quantity that you care about."""

# Before petsc4py, so that PETSc starts with the command line's options, such as -log_view.
import firedrake  # noqa: F401

from . import internals
from .adaptivity.markings.fixed_fraction import PaperMarking, Uniform
from .adaptivity.markings.greedy import Greedy
from .adaptivity.markings.indicators import Indicators, Marks
from .errors import CheckpointError, SolveError, UnsupportedError
from .estimates.estimators import EnrichedDual
from .estimates.paper_estimator import PaperEstimator
from .forms.delta import delta
from .forms.events import Crossing, Curve, Maximum
from .forms.flux import BoundaryFlux
from .forms.goals import Goal, L2Error, L2Norm, PointValue
from .forms.misfit import Misfit
from .forms.problem import Problem
from .forms.raster import Raster
from .forms.solution_of import solution_of
from .forms.table import Table
from .forms.time import Dt, t
from .geometry.curved import curved
from .geometry.files import read_mesh
from .models.darcy import Darcy
from .models.flows import NavierStokes, Stokes
from .models.transport import Transport
from .output.folder import Output, load
from .output.result import Result
from .runs.minimise import minimise
from .runs.solve import forward, solve
from .version import __version__

internals.warn_of_untested_release()

__all__ = [
    "t", "Dt", "Table", "Raster", "delta", "Problem", "solution_of", "Transport", "Stokes", "NavierStokes", "Darcy",
    "Goal", "L2Error", "L2Norm", "PointValue", "BoundaryFlux", "Maximum", "Crossing", "Curve", "Misfit",
    "solve", "minimise", "forward", "load", "read_mesh", "curved", "Result", "Output",
    "EnrichedDual", "PaperEstimator", "Greedy", "PaperMarking", "Uniform", "Indicators", "Marks",
    "CheckpointError", "SolveError", "UnsupportedError", "__version__",
]  # fmt: skip
