"""Tables, ParaView files, plots, the report and the log."""

import csv
import io
import json
import sys
from logging import WARNING, getLogger
from xml.etree import ElementTree

import job
import numpy as np
import pytest
from firedrake import *
from PIL import Image
from support import CELLS, manufactured, scrambling, steps, unit_mesh
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import firedrake_dwr as dwr
from firedrake_dwr import t
from firedrake_dwr.output import history, progress

NAME = "=<script>alert(1)</script> $\\oops$"


def read_series(path):
    grids = {}
    for entry in ElementTree.parse(path).iter("DataSet"):
        reader = vtkXMLUnstructuredGridReader(file_name=str(path.parent / entry.get("file")))
        reader.Update()
        grids[float(entry.get("timestep"))] = reader.GetOutput()
    return grids


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder, (problem, _) = tmp_path_factory.mktemp("run"), job.symmetric_problem()
    return folder, dwr.solve(
        problem, dwr.L2Norm(name=NAME), steps(2), max_loops=6, output=dwr.Output(folder, title=NAME)
    )


def test_history_as_csv_and_json(written):
    folder, result = written
    with open(folder / "history.csv") as file:
        tables = list(csv.DictReader(file)), json.loads((folder / "history.json").read_text())
    for rows in tables:
        for row, loop in zip(rows, result.history, strict=True):
            for name in "slabs", "max_cells", "dofs", "value", "uncertainty", "eta_flow":
                assert float(row[name]) == loop[name]
    assert tables[0][0]["goal"] == "'" + NAME
    loops, _ = history.from_json((folder / "history.json").read_text(), 1, 1)
    for name in "\t=1+1", "\r@A1", "  -1":
        (row,) = csv.DictReader(io.StringIO(history.as_csv(loops[:1], [name]), newline=""))
        assert row["goal"] == "'" + name


def test_paraview_series_of_every_slab(written):
    folder, result = written
    grids, last = read_series(folder / "solution.pvd"), result.history[-1]
    (flow,) = read_series(folder / "flow.pvd").values()

    def cell_data(grid, name):
        return vtk_to_numpy(grid.GetCellData().GetArray(name))

    assert list(grids) == result.times[1:].tolist()
    assert sum(cell_data(grid, "eta_space").sum() for grid in grids.values()) == pytest.approx(last.eta_space)
    assert sum(cell_data(grid, "eta_time")[0] for grid in grids.values()) == pytest.approx(last.eta_time)
    assert cell_data(flow, "eta_flow").sum() == pytest.approx(last.eta_flow)
    assert all((0.25 ** cell_data(grid, "level")).sum() == 2 for grid in grids.values())
    on_inflow = vtk_to_numpy(grids[1].GetPoints().GetData())[:, 0] < 1e-12
    dual = abs(vtk_to_numpy(grids[1].GetPointData().GetArray("z")))
    assert dual[on_inflow].max() < 1e-14 < dual.max()
    assert vtk_to_numpy(flow.GetPointData().GetArray("velocity"))[:, 0].max() == pytest.approx(1.0, abs=0.02)


@pytest.mark.parametrize("cell", CELLS)
def test_paraview_has_the_full_degree(cell, folder):
    mesh = unit_mesh(cell, 1)
    V, direction = FunctionSpace(mesh, "CG", 3), np.array([1, -0.5, 0.3])
    problem = dwr.Transport(
        V, initial=dot(Constant(direction[: mesh.geometric_dimension]), SpatialCoordinate(mesh)) ** 3
    )
    dwr.forward(problem, times=[0, 1], time_degree=0, output=dwr.Output(folder, times=[0.5]))
    grid = read_series(folder / "solution.pvd")[0.5]
    values = vtk_to_numpy(grid.GetPointData().GetArray("u"))
    for number in range(grid.GetNumberOfCells()):
        vtk_cell, point = grid.GetCell(number), [0.0] * 3
        weights = [0.0] * vtk_cell.GetNumberOfPoints()
        vtk_cell.EvaluateLocation(reference(0), [0.11, 0.23, 0.37], point, weights)
        nodes = [vtk_cell.GetPointId(node) for node in range(len(weights))]
        assert values[nodes] @ weights == pytest.approx((direction @ point) ** 3, abs=1e-10)


def test_report_is_self_contained_and_names_stay_text(written):
    folder, result = written
    page = (folder / "report.html").read_text()
    for text in page, result._repr_html_():
        assert "<script" not in text and "&lt;script&gt;" in text and f"{result.value:.6e}" in text
    assert page.count("<img") == page.count('src="data:image/') == 4 and "http" not in page.split("<img")[0]


def test_a_notebook_gets_a_summary_and_pictures(written):
    _, result = written
    header, row, conclusion = repr(result).splitlines()
    assert row.split()[0] == str(len(result.history)) != "1" and result.reason in conclusion
    assert result.plot_steps()._repr_png_().startswith(b"\x89PNG")


def test_plots_show_the_runs_numbers(written, tmp_path):
    _, result = written
    estimate, *_, uncertainty = result.plot_convergence().axes[0].lines
    assert estimate.get_xydata().tolist() == [[loop.dofs, abs(loop.estimate)] for loop in result.history]
    assert uncertainty.get_ydata().tolist() == [loop.uncertainty for loop in result.history]
    assert result.plot_steps().axes[0].patches[0].get_data().values == pytest.approx(np.diff(result.times))
    colours = result.plot_solution(1).axes[0].collections[0].get_array()
    assert colours.max() == pytest.approx(result.at(1).dat.data_ro.max())
    result.plot_animation(tmp_path / "run.gif", frames=3)
    with Image.open(tmp_path / "run.gif") as image:
        assert image.n_frames == 3


@pytest.mark.parametrize("cell", ["interval", "quadrilateral", "hexahedron"])
def test_a_zoom_fills_its_own_panel(cell):
    mesh = unit_mesh(cell, 4)
    problem = dwr.Transport(FunctionSpace(mesh, "CG", 1), initial=SpatialCoordinate(mesh)[0])
    result, box = dwr.forward(problem, times=[0, 1]), [(0.8, 0.9), (0.1, 0.101)][: mesh.geometric_dimension]
    closer = result.plot_solution(1, zoom=box).axes[1]
    assert [closer.get_xlim(), closer.get_ylim()][: len(box)] == box
    if cell != "interval":
        colours = (closer.images or closer.collections)[0].get_array()
        assert 0.75 - 1e-9 < colours.min() < 0.801 and colours.max() > 0.899
    for wrong in (1, 0), "wall", [(0, 1), 2]:
        with pytest.raises(ValueError, match="zoom must be"):
            result.plot_solution(1, zoom=wrong)


def test_probes_and_series():
    mesh = unit_mesh("quadrilateral")
    x, y = SpatialCoordinate(mesh)
    problem = manufactured(mesh, (x + 2 * y) * (1 + t))
    result, times = dwr.solve(problem, dwr.L2Norm(), steps(2), max_loops=3, marking=scrambling()), np.array([0, 0.3, 1])
    assert result.probe([(0.2, 0.1), (1, 1)], times) == pytest.approx(np.outer(1 + times, [0.4, 3]))
    assert result.series(t * problem.u * ds(2), times) == pytest.approx(2 * times * (1 + times))
    assert (result.probe((1, 1), 0.5), result.series(problem.u * ds(2), 0.5)) == pytest.approx((4.5, 3))
    with pytest.raises(ValueError, match=r"point \(2, 0\) lies outside"):
        result.probe((2, 0))


def test_missing_extras_are_named(written, monkeypatch, folder, caplog):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setitem(sys.modules, "vtkmodules", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        written[1].plot_solution(1)
    dwr.solve(*job.symmetric_problem(), steps(2), output=folder)
    assert "pip install vtk" in caplog.text and (folder / "report.html").exists()


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_and_silence(monkeypatch, caplog, capsys, terminal):
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0)
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_UPDATES", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    dwr.solve(*job.symmetric_problem(), steps(2))
    screen = capsys.readouterr().err
    assert "loop 1, dual: 1/2 slabs, 0 s left" in (screen if terminal else caplog.text)
    assert ("\r" in screen) == terminal and "\r" not in caplog.text
    caplog.clear()
    getLogger("firedrake_dwr").setLevel(WARNING)
    dwr.solve(*job.symmetric_problem(), steps(2))
    assert not caplog.text and capsys.readouterr() == ("", "")
