"""Files of other formats than Gmsh's, and files of mixed cells. Gmsh and meshio write them."""

import gzip
import sys
from pathlib import Path

import gmsh
import meshio
import netCDF4
import numpy as np
import pytest
from firedrake import *
from support import measures

import firedrake_dwr as dwr

DATA = Path(__file__).parent / "data"
RING = """
SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 2}; Disk(2) = {0, 0, 0, 1};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Mesh.MeshSizeMax = 0.4; Physical Surface("ring", 7) = {3};
hole() = Curve In BoundingBox{-1.1, -1.1, -1, 1.1, 1.1, 1}; Physical Curve("hole", 1) = {hole()};
Field[1] = BoundaryLayer; Field[1].CurvesList = {hole()}; Field[1].Size = 0.05; Field[1].Ratio = 2;
Field[1].Thickness = 0.2; Field[1].Quads = 1; BoundaryLayer Field = 1;
"""
BLOCKS = """
SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.6; Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1};
Coherence; If (boxes) Transfinite Curve{:} = 3; Transfinite Surface{1}; Recombine Surface{1}; EndIf
low() = Extrude{0, 0, 1}{Surface{1, 2}; Layers{2}; Recombine;};
tops() = Surface In BoundingBox{-1, -1, 0.9, 3, 2, 1.1};
If (tetrahedra) Extrude{0, 0, 1}{Surface{tops()};} Else Extrude{0, 0, 1}{Surface{tops()}; Layers{1}; Recombine;} EndIf
Physical Volume("low", 7) = Volume In BoundingBox{-1, -1, -1, 3, 2, 1.1};
Physical Volume("high", 8) = Volume In BoundingBox{-1, -1, 0.9, 3, 2, 2.1};
Physical Surface("floor", 1) = Surface In BoundingBox{-1, -1, -1, 3, 2, 0.1};
Physical Surface("west", 2) = Surface In BoundingBox{-1, -1, -1, 0.1, 2, 3};
Physical Surface("between", 3) = {tops()};
"""
SQUARE = np.array([[0, 0], [1, 0], [2, 0], [0, 1], [1, 1], [2, 1]], dtype=float)
QUADS = np.array([[0, 1, 4, 3], [1, 2, 5, 4]])


def meshed(folder, script, suffix=".msh"):
    """The path of Gmsh's mesh of a script, on all ranks."""
    if COMM_WORLD.rank == 0:
        folder.mkdir(exist_ok=True)
        (folder / "model.geo").write_text(script)
        gmsh.initialize(interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(folder / "model.geo"))
        gmsh.model.mesh.generate(gmsh.model.getDimension())
        gmsh.write(str(folder / f"model{suffix}"))
        gmsh.finalize()
    COMM_WORLD.barrier()
    return folder / f"model{suffix}"


def check_blocks(mesh):
    """The labels are whole, and the cells meet face to face: they hold a linear solution."""
    labels, z = mesh.labels, SpatialCoordinate(mesh)[2]
    parts = dx(labels["low"]), dx(labels["high"]), ds(labels["floor"]), ds(labels["west"]), ds, dS(labels["between"])
    assert measures(mesh, *parts) == pytest.approx([2, 2, 2, 2, 16, 2])
    V = FunctionSpace(mesh, "CG", 1)
    problem = dwr.Transport(V, 0, 1, bcs=DirichletBC(V, 0, "floor"), flux={"on_boundary": FacetNormal(mesh)[2]})
    assert dwr.forward(problem, dwr.L2Error(z)).value < 1e-10


@pytest.mark.parallel([1, 2])
@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    ("boxes", "tetrahedra", "order", "cell"),
    [(0, 0, 1, "prism"), (0, 0, 2, "prism"), (1, 0, 1, "hexahedron"), (0, 1, 2, "hexahedron"), (1, 1, 1, "tetrahedron"),
     (1, 1, 2, "tetrahedron")],
)  # fmt: skip
def test_cells_in_3d_become_one_kind(folder, boxes, tetrahedra, order, cell):
    script = f"boxes = {boxes}; tetrahedra = {tetrahedra}; Mesh.ElementOrder = {order}; {BLOCKS}"
    mesh = dwr.read_mesh(meshed(folder, script))
    assert ("prism" if mesh.extruded else mesh.ufl_cell().cellname) == cell
    check_blocks(mesh)


def test_a_boundary_layer_keeps_its_curves_and_its_directions(folder, caplog):
    path = meshed(folder, RING + "Mesh.ElementOrder = 2;")
    with caplog.at_level("INFO", "firedrake_dwr"):
        mesh = dwr.read_mesh(path)
    (line,) = caplog.messages
    assert "quadrilaterals and triangles" in line and f"split into {mesh.num_cells()} quadrilaterals" in line
    assert measures(mesh, dx(7), ds(1)) == pytest.approx([3 * np.pi, 2 * np.pi], rel=1e-3)
    # A layer of a ten-thousandth is then resolved by cuts along the wall alone.
    mesh = dwr.read_mesh(path, geometry=folder / "model.geo")
    V = FunctionSpace(mesh, "CG", 1)
    problem = dwr.Transport(V, 0, 1e-8, reaction=1, bcs=DirichletBC(V, 1, "hole"))
    result = dwr.solve(problem, dwr.Goal(problem.u * dx), relative_tolerance=1e-2, adapt_degrees=True)
    assert result.converged and result.value == pytest.approx(2e-4 * np.pi, rel=1e-2)
    # Squares of the layer's width would be 2π / 1e-4 along the wall.
    assert result.history[-1].cells < 0.1 * 2 * np.pi / 1e-4


def test_the_split_plate_is_the_plate():
    mesh = dwr.read_mesh(DATA / "plate_mixed.msh")
    assert measures(mesh, ds, ds(1), ds(3), dx(10), dx(20), dS(4)) == pytest.approx([10, 1, 4, 2, 2, 1])


@pytest.mark.parametrize("order", ["1", "2; Mesh.SecondOrderIncomplete = 1"])
@pytest.mark.parametrize("suffix", [".inp", ".med"])
def test_named_sets_as_gmsh_exports_them(folder, suffix, order):
    """Abaqus gets its surfaces as sets of nodes."""
    script = f"boxes = 1; tetrahedra = 0; Mesh.ElementOrder = {order}; Mesh.SaveGroupsOfNodes = 1; {BLOCKS}"
    check_blocks(dwr.read_mesh(meshed(folder, script, suffix)))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".xdmf", ".med"])
def test_data_arrive_as_functions(folder, suffix):
    """On a quadrilateral and two triangles, which are split."""
    if COMM_WORLD.rank == 0:
        folder.mkdir()
        points = np.pad(SQUARE, ((0, 0), (0, 1)))
        cells = [("quad", QUADS[:1]), ("triangle", [[1, 2, 5], [1, 5, 4]])]
        at_points = {"head": SQUARE @ [1, 2], "velocity": points}
        meshio.write_points_cells(folder / f"data{suffix}", points, cells, at_points, {"K": [[1.5], [2.0, 3.0]]})
    COMM_WORLD.barrier()
    mesh = dwr.read_mesh(folder / f"data{suffix}")
    x, head, velocity = SpatialCoordinate(mesh), mesh.point_data["head"], mesh.point_data["velocity"]
    assert assemble(((head - x[0] - 2 * x[1]) ** 2 + (velocity - x) ** 2) * dx) < 1e-25
    assert assemble(mesh.cell_data["K"] * x[0] * dx) == pytest.approx(0.75 + 5 / 3 + 2)


def test_tags_in_further_grids_as_fenics_writes_them(tmp_path):
    def grid(kind, nodes, tags=""):
        rows = " ".join(map(str, np.ravel(nodes)))
        values = f'<DataItem Dimensions="{len(nodes)} 1" NumberType="Int" Format="XML">{tags}</DataItem>'
        return (
            f'<Topology TopologyType="{kind}" NumberOfElements="{len(nodes)}" NodesPerElement="{len(nodes[0])}">'
            f'<DataItem Dimensions="{len(nodes)} {len(nodes[0])}" NumberType="Int" Format="XML">{rows}</DataItem>'
            "</Topology>"
            + f'<Attribute Name="tags" AttributeType="Scalar" Center="Cell">{values}</Attribute>'
            * bool(tags)
        )

    points = f'<DataItem Dimensions="6 2" Format="XML">{" ".join(map(str, SQUARE.ravel()))}</DataItem>'
    geometry = f'<Geometry GeometryType="XY">{points}</Geometry>'
    grids = (
        grid("Quadrilateral", QUADS) + geometry,
        grid("PolyLine", [[0, 3], [0, 1], [1, 2]], "4 5 5"),
        grid("Quadrilateral", QUADS[1:], "9"),
    )
    body = "".join(f"<Grid>{text}</Grid>" for text in grids)
    (path := tmp_path / "tags.xdmf").write_text(f'<Xdmf Version="3.0"><Domain>{body}</Domain></Xdmf>')
    assert measures(dwr.read_mesh(path), ds(4), ds(5), dx(9), dx) == pytest.approx([1, 2, 1, 2])


ABAQUS = """*Heading
** A plate, as CAE writes it
*Part, name=Unused
*Node
1, 9., 9.
*End Part
*Part, name=Plate
*Include, input=nodes.inp
*Element, type=DC2D4, elset=Left
 7, 10, 20, 50, 40
*Element, type=cpe4r
 9, 20, 30,
 60, 50
*Elset, elset="Right half", generate
 9, 9, 1
*End Part
*Assembly, name=Assembly
*Instance, name=Plate-1, part=Plate
 1., 0., 0.
*End Instance
*Node
 10, 5., 5., 5.
*Nset, nset=Floor, instance=Plate-1, generate
 10, 30, 10
*Nset, nset=Corner, instance=Plate-1
 60,
*Elset, elset=_East_S2, internal, instance=Plate-1
 9,
*Surface, type=ELEMENT, name=East
_East_S2, S2
*End Assembly
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_abaqus_parts_sets_and_surfaces(tmp_path, encoding):
    nodes = "".join(f"{10 * n + 10}, {x}, {y}\n" for n, (x, y) in enumerate(SQUARE))
    (tmp_path / "nodes.inp").write_text(f"*NODE\n{nodes}")
    (path := tmp_path / "PLATE.INP").write_text(ABAQUS, encoding, newline="\r\n")
    mesh = dwr.read_mesh(path)
    labels, x = mesh.labels, SpatialCoordinate(mesh)[0]
    assert set(labels) == {"Left", "Right half", "Floor", "Corner", "East"}
    parts = dx(labels["Left"]), dx(labels["Right half"]), ds(labels["Floor"]), ds(labels["East"])
    assert [assemble(x * part) for part in parts] == pytest.approx([1.5, 2.5, 4, 3])
    V = FunctionSpace(mesh, "CG", 1)
    u, v = Function(V), TestFunction(V)
    pinned = dwr.Problem(dot(grad(u - x), grad(v)) * dx, u, DirichletBC(V, 5, "Corner"))
    assert dwr.forward(pinned, dwr.L2Error(x + 2)).value < 1e-12


def test_exodus_blocks_side_sets_and_node_sets(tmp_path):
    path = tmp_path / "plate.e"
    meshio.write_points_cells(
        path, SQUARE, [("quad", QUADS[:1]), ("quad", QUADS[1:])], point_sets={"floor": np.arange(3)}
    )
    with netCDF4.Dataset(path, "a") as data:
        data["eb_prop1"][:] = 10, 20
        data["ns_prop1"][:] = 3
        data.createDimension("one", 1)
        for name, number in {"ss_prop1": 3, "elem_ss1": 2, "side_ss1": 2}.items():
            data.createVariable(name, "i4", "one")[:] = number
        data.createVariable("ss_names", "S1", ("one", "len_string"))[0, :4] = list("east")
    mesh = dwr.read_mesh(path)
    x = SpatialCoordinate(mesh)[0]
    assert mesh.labels["east"] == 3
    assert [assemble(x * part) for part in (dx(10), dx(20), ds(3), ds(mesh.labels["floor"]))] == pytest.approx(
        [0.5, 1.5, 2, 2]
    )


def test_netgen_boundaries_that_share_a_name(tmp_path):
    cells = [("quad", QUADS), ("line", [[0, 1], [1, 2], [2, 5]])]
    meshio.write_points_cells(tmp_path / "plate.vol", SQUARE, cells, cell_data={"netgen:index": [[1, 1], [1, 2, 3]]})
    text = (tmp_path / "plate.vol").read_text().replace("cd1_1", "floor").replace("cd1_2", "floor")
    (path := tmp_path / "plate.vol.gz").write_bytes(
        gzip.compress(text.replace("endmesh", "new_section\n0\nendmesh").encode())
    )
    mesh = dwr.read_mesh(path)
    assert measures(mesh, ds(mesh.labels["floor"]), ds(1), ds(mesh.labels["cd1_3"])) == pytest.approx([2, 1, 1])


@pytest.mark.parametrize("suffix", [".inp", ".vtu", ".xdmf", ".med", ".exo", ".vol"])
def test_a_damaged_file_is_named(tmp_path, suffix):
    (path := tmp_path / f"broken{suffix}").write_text("*Element, type=CPS3\n1, 2")
    with pytest.raises(ValueError, match="broken.* damaged"):
        dwr.read_mesh(path)


def test_a_missing_reader_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    (path := tmp_path / "plate.exo").touch()
    with pytest.raises(ImportError, match="Exodus.*pip install netCDF4"):
        dwr.read_mesh(path)
