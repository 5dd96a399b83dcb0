# Shared by the scripts here: finding Pythons, and making environments in a folder that is removed at the end.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
# The tests start many interpreters, and each would compile scanpy's modules again.
unset PYTHONDONTWRITEBYTECODE PYTHONPATH
export PYTHONPYCACHEPREFIX="$work/bytecode"
export OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 MKL_NUM_THREADS=1

# A pyenv shim can be on PATH and still refuse to run, so each candidate is tried.
find_python() {
  local candidate pyenv_root
  pyenv_root=$(pyenv root 2>/dev/null || echo "$HOME/.pyenv")
  for candidate in $(type -ap "python$1") "$pyenv_root/versions/$1".*/bin/python; do
    if "$candidate" -c 'import ensurepip, sys; print(sys.executable)' 2>/dev/null; then return; fi
  done
  return 1
}

quietly() {
  local output
  output=$("$@" 2>&1) || { echo "$output"; return 1; }
}

activate() {
  export PATH="$work/$1/bin:$PATH" VIRTUAL_ENV="$work/$1"
  export NUMBA_CACHE_DIR="$work/$1/numba" MPLCONFIGDIR="$work/$1/matplotlib"
}

# Every supported Python that is present, oldest first.
versions=()
for version in 3.{11..19}; do
  if find_python "$version" >/dev/null; then versions+=("$version"); fi
done
((${#versions[@]})) || { echo "No Python 3.11 or later was found." >&2; exit 1; }
oldest=${versions[0]} newest=${versions[${#versions[@]} - 1]}
