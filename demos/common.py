"""What the demos share: the command line, the closing picture, and the meshes."""

import argparse
from pathlib import Path
from typing import Any

from firedrake import *

import firedrake_dwr as dwr

MESHES = Path(__file__).parent / "meshes"


def around_a_cylinder(name: str) -> MeshGeometry:
    """A mesh of Schäfer and Turek's channel, with the true circle; in 3D their cylinder stands further downstream."""
    mesh = dwr.read_mesh(MESHES / name)
    x, y, *z = SpatialCoordinate(mesh)
    return dwr.curved(mesh, {"cylinder": (x - (0.5 if z else 0.2)) ** 2 + (y - 0.2) ** 2 - 0.05**2})


def number_or_auto(text: str) -> float | str:
    return text if text == "auto" else float(text)


def parser(description: str | None, output: str, **defaults: Any) -> argparse.ArgumentParser:
    """Only the options that have a default here are offered, besides the limits and the output."""
    PETSc.Options()["options_left"] = False  # or PETSc would warn about these
    options = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    choices = {
        "degree": (int, "p, the first degree in space"),
        "time_degree": (int, "r, the first degree in time"),
        "diffusion": (float, "ε"),
        "supg": (number_or_auto, "δ₀, the SUPG parameter, or auto"),
        "tolerance": (float, "stop when the goal's uncertainty is within this"),
        "max_loops": (int, "stop after so many loops"),
        "max_dofs": (float, "stop after the loop that has so many unknowns"),
    }
    defaults = {"degree": 1, "time_degree": 1, "tolerance": None, "max_loops": None, "max_dofs": 5e6} | defaults
    for name, default in defaults.items():
        kind, meaning = choices[name]
        options.add_argument(f"--{name.replace('_', '-')}", type=kind, default=default, help=f"{meaning} ({default})")
    options.add_argument("--fixed-degrees", action="store_true", help="never raise p and r")
    options.add_argument("--output", default=f"results/{output}", help="the folder for results (%(default)s)")
    options.add_argument("--resume", action="store_true", help="go on from the folder's checkpoint, not afresh")
    return options


def settings(args: argparse.Namespace, title: str) -> dict[str, Any]:
    """Arguments for `dwr.solve`."""
    chosen = {name: getattr(args, name) for name in ("time_degree", "tolerance", "max_loops", "max_dofs")}
    return chosen | {
        "adapt_degrees": not args.fixed_degrees,
        "output": dwr.Output(args.output, title=title, overwrite=not args.resume),
    }


def picture(
    result: dwr.Result, times: list[float] | None, args: argparse.Namespace, component: int = 0, zoom: Any = ()
) -> None:
    result.plot_solution(times, f"{args.output}/solution.png", component=component, zoom=zoom)
    PETSc.Sys.Print(f"The solution on its meshes: {args.output}/solution.png")
