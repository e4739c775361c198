#!/usr/bin/env bash
# Run Python on 64-bit ARM under emulation, with this checkout's rtaec. For Debian; it needs no root and no binfmt.
#
#   sudo apt install qemu-user-static
#   tools/aarch64.sh FOLDER -m rtaec demo -o FOLDER/demo
#   tools/aarch64.sh FOLDER -m pytest tests/{jit,dsp/subspace,dsp/suppress}/test_kernels.py \
#       tests/dsp/{maths,align,test_paper.py} tests/live/test_ring.py
#
# Together they take a quarter of an hour.
# The first call unpacks Debian's arm64 Python and PyPI's aarch64 wheels into FOLDER. The emulated core is the
# Raspberry Pi 4's, unless QEMU_CPU names another. Emulation shows wrong code, but neither speed nor memory ordering.
set -euo pipefail
[ $# -ge 2 ] || { echo "usage: $0 FOLDER PYTHON_ARGUMENT..." >&2; exit 2; }
command -v qemu-aarch64-static >/dev/null || { echo "error: sudo apt install qemu-user-static" >&2; exit 1; }
checkout=$(realpath "$(dirname "$0")/..")
mkdir -p "$1"
folder=$(realpath "$1")
shift

# A private package state, so that the computer's own does not learn of a second architecture.
unpack_debian() {
    mkdir -p "$folder"/apt/{lists,archives}/partial
    touch "$folder/apt/status"
    local apt=(
        apt-get --quiet -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Debug::NoLocking=1
        -o Dir::State="$folder/apt" -o Dir::State::lists="$folder/apt/lists" -o Dir::State::status="$folder/apt/status"
        -o Dir::Cache="$folder/apt" -o Dir::Cache::archives="$folder/apt/archives"
    )
    "${apt[@]}" update
    "${apt[@]}" install --yes --download-only --no-install-recommends python3 libstdc++6
    for package in "$folder"/apt/archives/*.deb; do
        dpkg-deb --extract "$package" "$folder/root"
    done
}

# pip cannot build rtaec for another platform, so it is given the dependencies.
unpack_wheels() {
    local version requirements
    version=$(readlink "$folder/root/usr/bin/python3")
    mapfile -t requirements < <(python3 -c 'import sys, tomllib
print(*tomllib.load(sys.stdin.buffer)["project"]["dependencies"], sep="\n")' <"$checkout/pyproject.toml")
    python3 -m pip install --quiet --upgrade --only-binary :all: --target "$folder/root/usr/lib/python3/dist-packages" \
        --python-version "${version#python}" --platform=manylinux{2014,_2_{24..31}}_aarch64 \
        "${requirements[@]}" pytest hypothesis
}

if [ ! -e "$folder/ready" ]; then
    unpack_debian
    unpack_wheels
    touch "$folder/ready"
fi

# Without binfmt, an emulated program cannot start another. So Python is told that this script is its executable.
python="$folder/root/usr/bin/python3-emulated"
printf '#!/usr/bin/env bash\nexec qemu-aarch64-static -L %q -0 "$0" %q "$@"\n' \
    "$folder/root" "$folder/root/usr/bin/python3" >"$python"
chmod +x "$python"

export QEMU_CPU=${QEMU_CPU:-cortex-a72} PYTHONPATH="$checkout"
export NUMBA_CACHE_DIR="$folder/numba" RTAEC_CACHE="$folder/cache"
exec "$python" "$@"
