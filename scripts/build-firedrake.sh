#!/usr/bin/env bash
# Build a pinned Firedrake in FOLDER/venv from Debian's packages and PyPI.
# Usage: build-firedrake.sh FOLDER      Finished steps are kept, so a second call goes on where the first stopped.
set -euo pipefail
folder=$1
venv=$folder/venv
scripts=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
packages=(build-essential gfortran pkg-config python3-dev python3-venv libopenmpi-dev openmpi-bin libopenblas-dev
  libhdf5-openmpi-dev libmumps-dev libmumps-ptscotch-dev libscalapack-openmpi-dev libptscotch-dev libsuitesparse-dev
  libmetis-dev libhwloc-dev zlib1g-dev)
steps=(python_tools petsc petsc4py h5py code_generators firedrake check)
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMP_NUM_THREADS=1
unset PETSC_DIR PETSC_ARCH PYTHONPATH

say() { echo "$@" >&2; }
install() { "$venv/bin/python" -m pip install --constraint "$scripts/constraints.txt" "$@"; }
# These link against this very PETSc or HDF5, so neither an isolated build nor a cached wheel will do.
compile() { install --no-build-isolation --no-cache-dir "$@"; }

step_system_packages() {
  $sudo apt-get update
  $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "${missing[@]}"
}
step_python_tools() {
  python3 -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Firedrake needs python3 to be 3.11 or newer.")'
  python3 -m venv --clear "$venv"
  # PETSc's wheel needs patchelf, and says so only after the whole compile.
  install --upgrade pip setuptools wheel cython numpy pybind11 pkgconfig mpi4py patchelf
}
step_petsc() {
  local lib=/usr/lib/$(gcc -dumpmachine)
  # Library lists go in brackets: quotes do not survive. No hypre: PETSc 3.26 does not compile against Debian 12's.
  PETSC_CONFIGURE_OPTIONS="--with-fortran-bindings=0 --with-x=0 --with-strict-petscerrorcode
    --COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2 --with-make-np=$(env -u OMP_NUM_THREADS nproc)
    --with-hdf5-include=/usr/include/hdf5/openmpi
    --with-hdf5-lib=[$lib/hdf5/openmpi/libhdf5.so,$lib/hdf5/openmpi/libhdf5_hl.so]
    --with-metis --with-mumps --with-scalapack-lib=-lscalapack-openmpi --with-suitesparse --with-zlib
    --with-ptscotch-include=/usr/include/scotch
    --with-ptscotch-lib=[-lptesmumps,-lptscotch,-lptscotcherr,-lesmumps,-lscotch,-lscotcherr]" compile petsc
}
step_petsc4py() { CFLAGS="-O1 -g0" compile petsc4py; }
step_h5py() { CC=mpicc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi CFLAGS="-O1 -g0" compile --no-binary h5py h5py; }
# cgen, which loopy needs, builds only with isolation.
step_code_generators() { install petsctools firedrake-rtree libsupermesh rtree loopy islpy; }
step_firedrake() { CC=mpicc CXX=mpicxx compile 'firedrake[check]'; }
step_check() {
  "$venv/bin/python" -c 'from firedrake import *; assert abs(assemble(1 * dx(UnitSquareMesh(2, 2))) - 1) < 1e-12'
}

run() {
  local step=$1 label=$2 log=$folder/logs/$1.log start=$SECONDS
  say "$label $step ..."
  (while sleep 30 >/dev/null 2>&1; do say "      $step: $((SECONDS - start)) s"; done) 9>&- >/dev/null &
  ticker=$!
  set +e
  (set -e; cd "$folder"; "step_$step") >"$log" 2>&1 9>&-
  local status=$?
  set -e
  kill "$ticker"
  if ((status)); then
    tail -n 15 "$log" >&2
    say "Set-up failed at step '$step'. Its log: $log"
    say "Mend the cause and run the same command again: finished steps are kept."
    exit 1
  fi
}

if ! command -v apt-get >/dev/null; then
  say "The automatic build needs Debian or Ubuntu. Install Firedrake (https://www.firedrakeproject.org/install.html),"
  say "activate it, and run the same command again."
  exit 1
fi
mkdir -p "$folder/logs" "$folder/done"
exec 9>"$folder/lock"
flock -n 9 || { say "Waiting for another build in $folder ..."; flock 9; }
trap 'kill "${ticker:-}" 2>/dev/null || true' EXIT

missing=()
for package in "${packages[@]}"; do
  [[ $(dpkg-query -W -f='${Status}' "$package" 2>/dev/null) == "install ok installed" ]] || missing+=("$package")
done
[[ -x $venv/bin/python ]] || rm -f "$folder"/done/*
[[ -e $folder/done/check && ${#missing[@]} == 0 ]] && exit 0

sudo=
((EUID == 0)) || sudo=sudo
say "No active Firedrake was found, so one is built in $folder"
say "It takes about 15 minutes on 2 cores and 2 GB of disk, once. If interrupted, it goes on from the last finished step."
say "  from PyPI: PETSc, petsc4py, h5py, Firedrake and what they need, in the versions of scripts/constraints.txt"
if ((${#missing[@]})); then
  say "  with ${sudo:+sudo }apt-get: ${missing[*]}"
  [[ -z $sudo ]] || sudo true || { say "Installing these packages needs sudo. Ask your administrator for them."; exit 1; }
  run system_packages "[0/${#steps[@]}]"
fi
export PATH=$venv/bin:$PATH
for index in "${!steps[@]}"; do
  step=${steps[index]}
  [[ -e $folder/done/$step ]] && continue
  run "$step" "[$((index + 1))/${#steps[@]}]"
  touch "$folder/done/$step"
done
say "Firedrake is ready."
