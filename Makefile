# Every target first does the set-up that is missing. NP=2 runs on two ranks; ARGS="--help" goes to the script.
NP ?= 1
ARGS ?=
PYTHON := $(CURDIR)/.venv/bin/python
RUN := $(if $(filter 1,$(NP)),,mpiexec -n $(NP)) "$(PYTHON)"
SETUP := @scripts/python.sh >/dev/null
# Between them these reach every package.
QUICK := budget planner choice descent layout errors estimators fluxes gmsh groups minimise output snapshot steady
IF_SELECTED = $(if $(ARGS),|| [ $$? = 5 ])

export OMP_NUM_THREADS ?= 1
export OPENBLAS_NUM_THREADS ?= 1
# Open MPI 4 and 5: allow containers, where one is root, and more ranks than cores.
export OMPI_ALLOW_RUN_AS_ROOT = 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM = 1
export OMPI_MCA_rmaps_base_oversubscribe = 1
export PRTE_MCA_rmaps_default_mapping_policy ?= :oversubscribe

.PHONY: help python demo test test-quick test-slow lint trust paper bench meshes

help:
	@echo "make demo         the paper's channel, in under half a minute"
	@echo "make demo-NAME    one of: $(filter-out common,$(basename $(notdir $(wildcard demos/*.py))))"
	@echo "make test         the tests;  make lint: ruff and mypy"
	@echo "make test-quick   two minutes of them, for use between commits;  make test-slow: the long ones"
	@echo "make trust        how often \"Converged\" is false, on problems with known answers"
	@echo "make paper        the paper's studies, beside its figures"
	@echo "make bench        the benchmarks, beside Irksome"
	@echo "make -s python    the path of an interpreter that has Firedrake and this checkout"

python:
	@scripts/python.sh plot vtk

demo: demo-channel

demo-%: demos/%.py
	$(SETUP) plot vtk $(if $(filter bracket,$*),gmsh)
	@$(RUN) $< $(ARGS)

# mpiexec is called here because the command with which mpi-pytest would fork crashes Debian 13's Open MPI.
# pytest's status 5, "nothing selected", is fine if ARGS selects.
test:
	$(SETUP) plot vtk gmsh test bench
	for ranks in 2 3; do \
	  mpiexec -n $$ranks "$(PYTHON)" -m pytest -q -m "parallel[$$ranks]" $(ARGS) $(IF_SELECTED) || exit 1; done
	"$(PYTHON)" -m pytest -n 2 --dist worksteal -m "parallel[1] and not slow" $(ARGS) $(IF_SELECTED)

test-quick:
	$(SETUP) plot vtk gmsh test bench
	"$(PYTHON)" -m pytest -n 2 --dist worksteal -m "parallel[1] and not slow" $(QUICK:%=tests/test_%.py) $(ARGS)

test-slow:
	$(SETUP) plot vtk gmsh test bench
	"$(PYTHON)" -m pytest -m slow $(ARGS)

lint:
	$(SETUP) lint
	"$(PYTHON)" -m ruff check .
	"$(PYTHON)" -m ruff format --check .
	"$(PYTHON)" -m mypy

trust:
	$(SETUP) gmsh
	@"$(PYTHON)" -m benchmarks.trust $(ARGS)

paper:
	$(SETUP) plot
	@PYTHONPATH=demos $(RUN) -m benchmarks.paper $(ARGS)

bench:
	$(SETUP) bench gmsh
	@PYTHONPATH=demos "$(PYTHON)" -m benchmarks.speed $(ARGS)

# The meshes are committed; only changing a .geo file needs Gmsh.
meshes:
	for name in hemker cylinder site; do gmsh -v 2 -2 demos/meshes/$$name.geo; done
	gmsh -v 2 -2 demos/meshes/cylinder.geo -clscale 2.5 -o demos/meshes/coarse_cylinder.msh
	gmsh -v 2 -0 demos/meshes/bracket.geo -o demos/meshes/bracket.step
	for name in cylinder_3d mixer; do gmsh -v 2 -3 -bin demos/meshes/$$name.geo; done
	cd tests/data && for format in msh22 msh41; do \
	  gmsh -v 2 -2 plate.geo -format $$format -o plate_$${format}_text.msh; \
	  gmsh -v 2 -2 plate.geo -format $$format -bin -string "Mesh.RecombineAll=1; Mesh.RecombinationAlgorithm=3;" \
	    -o plate_$${format}_binary.msh; done
	gmsh -v 2 -2 tests/data/plate.geo -setnumber mixed 1 -o tests/data/plate_mixed.msh
	cd tests/data && tile() { name=$$1; shift; gmsh -v 2 -3 tile.geo -o tile_$$name.msh "$$@"; } && \
	  tile triangle && tile skew -setnumber skew 0.5 -format msh22 -bin && tile quad -setnumber boxes 1 -order 2 -bin && \
	  tile interval -setnumber dim 1 -format msh22 && tile tetra -setnumber dim 3 -format msh40 && \
	  tile hexahedron -setnumber dim 3 -setnumber boxes 1 -bin && gmsh -v 2 -2 -order 2 sector.geo
	cd tests/data && pipe() { name=$$1; shift; gmsh -v 2 -3 pipe.geo -o pipe_$$name.msh -order 2 "$$@"; } && \
	  pipe triangle6 && pipe triangle15 -order 4 -format msh22 && pipe quad9 -setnumber boxes 1 -bin -save_all && \
	  pipe quad8 -setnumber boxes 1 -string "Mesh.SecondOrderIncomplete=1;" -format msh22 -bin && \
	  pipe quad16 -setnumber boxes 1 -order 3 -format msh40 && pipe tetra10 -setnumber dim 3 && \
	  pipe hexahedron27 -setnumber dim 3 -setnumber boxes 1 && \
	  pipe hexahedron20 -setnumber dim 3 -setnumber boxes 1 -string "Mesh.SecondOrderIncomplete=1;"
