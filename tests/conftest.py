import logging
import os
import subprocess

import pytest
from firedrake import COMM_WORLD, PETSc

PETSc.Options()["options_left"] = False  # pytest's flags are not meant for PETSc

if COMM_WORLD.size == 1:
    # Starting MPI has put variables into the environment that would make a child's mpiexec fail.
    for entry in subprocess.check_output(["env", "-0"], text=True).split("\0"):
        if (name := entry.partition("=")[0]) and name not in os.environ:
            os.unsetenv(name)


@pytest.fixture(autouse=True)
def _usual_log_level():
    yield
    logging.getLogger("firedrake_dwr").setLevel(logging.INFO)


@pytest.fixture
def folder(tmp_path):
    """The same on all ranks."""
    return COMM_WORLD.bcast(tmp_path) / "run"
