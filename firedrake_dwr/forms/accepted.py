"""The UFL that the library reads. tests/test_random_forms.py compares each entry with Firedrake's assembly."""

from __future__ import annotations

import warnings
from typing import Any

import firedrake
import ufl
from ufl import classes
from ufl.classes import Expr

from .. import internals
from ..errors import UnsupportedError
from ..interop.piecewise import require_values_in_cells
from ..meshes.cell_sizes import CELL_MEASURES, MEASURES
from .delta import Delta
from .expressions import Symbol, contains, expand_derivatives, nodes, rewrite
from .links import links_in
from .lookup import Lookup
from .samples import snapshots_in
from .table import holds_table
from .time import clock, is_time_derivative

OPERATORS = frozenset(
    getattr(classes, name)
    for names in (
        "Sum Product Division Power Abs Conj Real MinValue MaxValue",
        "Sqrt Exp Ln Cos Sin Tan Cosh Sinh Tanh Acos Asin Atan Atan2 Erf BesselJ BesselY",
        "Conditional EQ NE LT LE GT GE AndCondition OrCondition NotCondition",
        "Indexed IndexSum ComponentTensor ListTensor",
        "Dot Inner Outer Cross Perp Transposed Trace Determinant Inverse Cofactor Deviatoric Sym Skew",
        "Grad NablaGrad Div NablaDiv Curl Variable VariableDerivative CoefficientDerivative ExprList ExprMapping",
        "CellAvg PositiveRestricted NegativeRestricted",
    )
    for name in names.split()
)
LITERALS = frozenset(
    getattr(classes, name)
    for name in "Zero IntValue FloatValue Identity MultiIndex Label".split()  # noqa: SIM905
)
GEOMETRY = frozenset([ufl.SpatialCoordinate, ufl.FacetNormal, *MEASURES])
SYMBOLS = firedrake.Function, firedrake.Constant, ufl.Argument, Symbol

ADVICE = {
    "TimeDerivative": "that is Irksome's Dt. Import both Dt and t from firedrake_dwr",
    "FacetAvg": "write its expression itself, or use cell_avg",
    "BesselI": "Firedrake cannot compile it",
    "BesselK": "Firedrake cannot compile it",
    "Imag": "all numbers must be real",
    "ComplexValue": "all numbers must be real",
}


def check_expression(
    expression: Expr, mesh: Any, what: str, on_boundary: bool = False, *, deltas: bool = False
) -> None:
    """Refuses, by name, any node that the library cannot read. `what` names the expression in the error."""
    for node in nodes(expression):
        kind = type(node)
        name = type(node).__name__
        if isinstance(node, ufl.Constant) or kind is ufl.Coefficient:
            raise TypeError(f"{what} holds a UFL {name} with no values: use a Firedrake Function or Constant.")
        if not (kind in OPERATORS or kind in LITERALS or kind in GEOMETRY or isinstance(node, (*SYMBOLS, Lookup))):
            raise UnsupportedError(f"{what} holds {name}, which is not supported: {_advice(node)}.")
        if isinstance(node, Delta) and not deltas:
            raise UnsupportedError(f"{what} holds a delta, which may stand only in dx terms and in the initial value.")
        if kind in GEOMETRY:
            _check_geometry(node, mesh, what, on_boundary)
        elif is_time_derivative(node) and snapshots_in([node]):
            raise UnsupportedError(f"{what} holds Dt of snapshots, which is not supported: keep them outside Dt.")
        elif kind is classes.CellAvg:
            check_expression(node.ufl_operands[0], mesh, f"{what}, inside cell_avg,")
        elif isinstance(node, classes.BesselFunction) and float(node.ufl_operands[0]) % 1:
            raise UnsupportedError(f"{what} holds {name} of a fractional order, which Firedrake would round.")
        elif isinstance(node, firedrake.Function):
            require_values_in_cells(node, what)


def check_sides(integrand: Expr, what: str) -> None:
    """Refuses a `dS` integrand in which something that jumps has no side."""

    def without_side(node: Expr) -> Expr | None:
        is_field = isinstance(node, classes.FormArgument)
        is_slope = isinstance(node, classes.Grad) and any(isinstance(n, classes.FormArgument) for n in nodes(node))
        if (
            is_slope
            or type(node) in (ufl.FacetNormal, *CELL_MEASURES)
            or (is_field and node.ufl_element() not in ufl.H1)
        ):
            name = "a discontinuous function" if is_field else type(node).__name__
            raise ValueError(f"{what} holds {name} in dS with no side: restrict it, as with ('+'), jump or avg.")
        return node if isinstance(node, classes.Restricted) else None

    for node in nodes(integrand):
        if isinstance(node, classes.CellAvg):
            raise UnsupportedError(f"{what} holds cell_avg in dS, which is not supported: write the expression itself.")
        if isinstance(node, firedrake.Function) and any(map(internals.macro_facets, node.function_space())):
            raise UnsupportedError(f"{what} holds a Function in a macro element in dS: project it into a DG space.")
    rewrite(expand_derivatives(integrand), without_side)


def _advice(node: Expr) -> str:
    if isinstance(node, classes.GeometricQuantity):
        return "use CellDiameter for a length"
    return ADVICE.get(type(node).__name__, "write its expression itself")


def _check_geometry(node: Expr, mesh: Any, what: str, on_boundary: bool) -> None:
    domain = ufl.domain.extract_unique_domain(node)
    is_point = isinstance(node, ufl.SpatialCoordinate) and domain.geometric_dimension == mesh.geometric_dimension
    if domain is not mesh and not is_point:
        raise ValueError(f"{what} holds the {type(node).__name__} of another mesh than the unknown's.")
    if isinstance(node, ufl.FacetNormal) and not on_boundary:
        raise UnsupportedError(
            f"{what} holds FacetNormal where there is no facet: it may stand in ds, dS and Dirichlet data."
        )
    if isinstance(node, ufl.FacetArea) and not on_boundary:
        raise UnsupportedError(f"{what} holds FacetArea where there is no facet: it may stand in ds and dS.")
    if isinstance(node, ufl.Circumradius) and not mesh.ufl_cell().is_simplex:
        raise UnsupportedError(f"{what} holds Circumradius, which only simplices have: use CellDiameter.")


def warn_of_frozen_rates(expression: Expr, u: firedrake.Function, what: str) -> None:
    """Warns of a `Dt` that is zero because its operand holds another time than ours."""
    for node in filter(is_time_derivative, nodes(expression)):
        operand = node.ufl_operands[0]
        if not (contains(operand, u, clock) or holds_table(operand) or links_in([operand])) and u.comm.rank == 0:
            warnings.warn(
                f"{what} holds Dt of an expression with neither the unknown nor firedrake_dwr's t in it, so that Dt "
                "is zero. A Constant that stands for the time, as in Irksome, is never advanced here: "
                "write `from firedrake_dwr import t` in its place.",
                stacklevel=1,
            )
