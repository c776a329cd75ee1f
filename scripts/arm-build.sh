#!/usr/bin/env bash
# Cross-compiles the kernels for aarch64 in build/arm, and writes build/arm/python, which runs
# Debian's own aarch64 Python on them under qemu-user.
set -euo pipefail
cd "$(dirname "$0")/.."
arm=$PWD/build/arm
root=$arm/root
libraries=$root/usr/lib/aarch64-linux-gnu

scripts/system-packages.sh python3 g++-aarch64-linux-gnu qemu-user

# apt gets a state of its own, so the machine's packages and architectures stay as they are.
if [[ ! -e $arm/.root ]]; then
  mkdir -p "$arm"/apt/{lists,archives}/partial "$root"
  touch "$arm/apt/status"
  apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Debug::NoLocking=1
    -o "Dir::State=$arm/apt" -o "Dir::State::status=$arm/apt/status" -o "Dir::Cache=$arm/apt"
    -o "APT::Sandbox::User=$(id -un)")
  "${apt[@]}" update
  "${apt[@]}" install -y --download-only --no-install-recommends \
    python3 libpython3-dev libsuitesparse-dev libblas3 liblapack3
  for package in "$arm"/apt/archives/*.deb; do dpkg-deb -x "$package" "$root"; done
  touch "$arm/.root"
fi
version=$(readlink "$root/usr/bin/python3" | tr -d a-z)

cat >"$arm/python" <<END
#!/bin/sh
exec qemu-aarch64 -L "$root" -E LD_LIBRARY_PATH="$libraries:$libraries/blas:$libraries/lapack" \\
  -E PYTHONPATH="$arm/site" "$root/usr/bin/python3" "\$@"
END
chmod +x "$arm/python"

[[ -e $arm/site/numpy ]] || pip install --quiet --target "$arm/site" --only-binary :all: \
  --python-version "$version" --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 \
  numpy scipy threadpoolctl tqdm pytest hypothesis piqp

cmake -S . -B "$arm/kernels" -GNinja -DCMAKE_BUILD_TYPE=Release -DGPUPROJ_WERROR=ON \
  -DCMAKE_SYSTEM_NAME=Linux -DCMAKE_SYSTEM_PROCESSOR=aarch64 \
  -DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++ -DCMAKE_CXX_FLAGS="-idirafter $root/usr/include" \
  -DCHOLMOD_INCLUDE="$root/usr/include/suitesparse" -DCHOLMOD_LIBRARY="$libraries/libcholmod.so" \
  -DPython_EXECUTABLE="$arm/python" -DPython_INCLUDE_DIR="$root/usr/include/python$version" \
  -Dnanobind_DIR="$(python -m nanobind --cmake_dir)"
cmake --build "$arm/kernels"
