#!/usr/bin/env bash
# Do the set-up that is missing, then print the path of an interpreter that has Firedrake and this checkout.
# Usage: python.sh [EXTRA...]     Extras are those of setup.cfg. Messages go to standard error.
#
# The interpreter is a thin .venv that only points at Firedrake's packages, so that an active Firedrake is never
# changed and several checkouts can share one build.
set -euo pipefail
checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
cache=${FIREDRAKE_DWR_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/firedrake_dwr}
[[ $cache == "~"/* ]] && cache=$HOME${cache#"~"}
[[ $cache == /* ]] || cache=$(realpath -m "$checkout/$cache") # The same build, from whatever folder it is called.
build=$cache/firedrake-$(sed -n 's/^firedrake==//p' "$checkout/scripts/constraints.txt")
thin=$checkout/.venv
python=$thin/bin/python

# An activated .venv counts as the Firedrake that it points at.
base=$(python3 - <<'PYTHON' 2>/dev/null || true
import importlib.util, pathlib, sys
if importlib.util.find_spec("firedrake") and importlib.util.find_spec("petsc4py"):
    link = pathlib.Path(sys.prefix, "firedrake-python")
    print(link.read_text().strip() if link.exists() else sys.executable)
PYTHON
)
if [[ -z $base ]]; then
  "$checkout/scripts/build-firedrake.sh" "$build" >&2
  base=$build/venv/bin/python
fi

if [[ ! -x $python || $(cat "$thin/firedrake-python" 2>/dev/null) != "$base" ]] ||
  ! grep -qsxF "$checkout" "$thin"/lib/python*/site-packages/firedrake_dwr.pth; then
  "$base" -m venv --clear --without-pip "$thin" >&2
  "$base" - "$checkout" "$("$python" -c 'import site; print(site.getsitepackages()[0])')" >&2 <<'PYTHON'
import os, pathlib, site, sys
folders = site.getsitepackages() + ([site.getusersitepackages()] if site.ENABLE_USER_SITE else [])
lines = [sys.argv[1], *(f"import site; site.addsitedir({folder!r})" for folder in folders)]
if os.access(sys.prefix, os.W_OK):  # Share compiled kernels with the base, where Firedrake keeps them by default.
    lines.append(f"import os; os.environ.setdefault('FIREDRAKE_CACHE_DIR', {os.path.join(sys.prefix, '.cache')!r})")
pathlib.Path(sys.argv[2], "firedrake_dwr.pth").write_text("\n".join(lines) + "\n")
PYTHON
  echo "$base" >"$thin/firedrake-python"
fi

# Gmsh's wheel links against those of its window, even when it opens none.
gmsh_libraries() {
  "$python" -c 'import gmsh' 2>/dev/null && return
  local packages=(libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libxrender1 libgomp1) sudo=
  ((EUID == 0)) || sudo=sudo
  echo "Installing with ${sudo:+sudo }apt-get, for Gmsh: ${packages[*]}" >&2
  if ! { $sudo apt-get update && $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
    "${packages[@]}" && "$python" -c 'import gmsh'; } >>"$thin/extra-gmsh.log" 2>&1; then
    tail -n 15 "$thin/extra-gmsh.log" >&2
    echo "Set-up failed at step 'extra gmsh'. Its log: $thin/extra-gmsh.log" >&2
    exit 1
  fi
}

for extra in mesh "$@"; do
  wanted=$("$python" -c 'import configparser, sys
config = configparser.ConfigParser(); config.read(sys.argv[1]); print(config["options.extras_require"][sys.argv[2]].strip())
' "$checkout/setup.cfg" "$extra")
  [[ $(cat "$thin/extra-$extra" 2>/dev/null) == "$wanted" ]] && continue
  echo "Installing into .venv, in about a minute:" $wanted >&2
  if ! "$python" -m pip install --constraint "$checkout/scripts/extras.txt" $wanted >"$thin/extra-$extra.log" 2>&1; then
    tail -n 15 "$thin/extra-$extra.log" >&2
    echo "Set-up failed at step 'extra $extra'. Its log: $thin/extra-$extra.log" >&2
    exit 1
  fi
  [[ $extra != gmsh ]] || gmsh_libraries
  echo "$wanted" >"$thin/extra-$extra"
done
echo "$python"
