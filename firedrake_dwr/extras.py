"""Optional packages."""

from __future__ import annotations

from importlib import import_module
from typing import Any

EXTRAS = {
    "meshio": ("mesh", "meshio", "Reading a mesh file"),
    "bs4": ("mesh", "beautifulsoup4", "Reading a mesh file"),
    "netCDF4": ("exodus", "netCDF4", "Reading an Exodus file"),
    "matplotlib": ("plot", "matplotlib", "Plotting"),
    "vtkmodules": ("vtk", "vtk", "Writing ParaView files"),
    "gmsh": ("gmsh", "gmsh", "Reading a geometry with Gmsh"),
}
"""For each module: its extra, its package, and what needs it."""


def optional(module: str) -> Any:
    """Imports a module of an extra, or says which extra to install."""
    extra, package, purpose = EXTRAS[module.split(".")[0]]
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs the extra '{extra}' ({error}). Install it: pip install {package}"
        ) from error
    except OSError as error:
        raise ImportError(f"{purpose} needs a system library that the package {package} lacks: {error}") from error
