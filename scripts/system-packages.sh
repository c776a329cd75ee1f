#!/usr/bin/env bash
# Installs whichever of the Debian or Ubuntu packages that the build needs are missing.
# Its arguments are a Python, and any further packages.
set -euo pipefail
python=${1:-python3}

if ! command -v apt-get >/dev/null; then
  echo "No apt-get here: assuming a C++ compiler, SuiteSparse, OpenBLAS and Python's headers."
  exit 0
fi

missing=()
for package in g++ git ccache libsuitesparse-dev libopenblas-dev "${@:2}"; do
  dpkg-query -W -f='${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
done
can_build='import ensurepip, os, sysconfig; os.stat(sysconfig.get_path("include") + "/Python.h")'
"$python" -c "$can_build" 2>/dev/null || missing+=(python3 python3-venv python3-dev)

if ((${#missing[@]})); then
  as_root=()
  ((EUID == 0)) || as_root=(sudo)
  echo "Installing ${missing[*]}"
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq \
    --no-install-recommends "${missing[@]}"
fi

"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' || {
  echo "gpuproj needs Python 3.11 or later. Name one, as in: make demo PYTHON=python3.12" >&2
  exit 1
}
