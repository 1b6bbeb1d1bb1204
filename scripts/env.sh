# shellcheck shell=bash disable=SC2034
# Sourced by the other scripts. Downloads and the compiler cache live outside the checkout, so a fresh clone reuses them.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
cache=${VQROUND_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/vqround}
venv=$cache/venv

# Prints the comment at the top of the running script, and ends with the given status.
usage() {
  sed -n '2,/^[^#]/s/^# \{0,1\}//p' "$0"
  exit "$1"
}

# Prints the C++ and CUDA files below the current folder, each followed by a zero byte.
cpp_sources() {
  find include src tools tests \( -name '*.cpp' -o -name '*.cu' -o -name '*.h' \) -print0
}
