#!/usr/bin/env bash
# Cross-compile for Linux arm64, and run pytest with these arguments under emulation.
# It needs micromamba, and Debian's gcc-aarch64-linux-gnu and qemu-user.
set -euo pipefail
root=$PWD/build/arm64
host_python=$1
shift
for tool in micromamba aarch64-linux-gnu-gcc qemu-aarch64; do
  command -v $tool > /dev/null || { echo "$tool is missing. See $0." >&2; exit 1; }
done

minor=$("$host_python" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
[ -x "$root/env/bin/python" ] || CONDA_OVERRIDE_GLIBC=2.36 micromamba create --quiet --yes \
  --prefix "$root/env" --channel conda-forge --platform linux-aarch64 --no-pyc "python=$minor"
packages=$root/env/lib/python$minor/site-packages

cat > "$root/python" <<END
#!/bin/sh
exec qemu-aarch64 -L /usr/aarch64-linux-gnu -0 "$root/env/bin/emulated" "$root/env/bin/python" "\$@"
END
chmod +x "$root/python"
# Python then names the wrapper as its own executable, so that its children are emulated too.
cp "$root/python" "$root/env/bin/emulated"

cat > "$root/cross.ini" <<END
[binaries]
c = 'aarch64-linux-gnu-gcc'
ar = 'aarch64-linux-gnu-ar'
strip = 'aarch64-linux-gnu-strip'
python = '$root/python'
exe_wrapper = ['qemu-aarch64', '-L', '/usr/aarch64-linux-gnu']

[host_machine]
system = 'linux'
cpu_family = 'aarch64'
cpu = 'aarch64'
endian = 'little'
END

"$host_python" -m venv "$root/tools"
pip=("$root/tools/bin/python" -m pip --quiet)
"${pip[@]}" install meson-python cython ninja
rm -f "$root"/*.whl
PATH=$root/tools/bin:$PATH _PYTHON_HOST_PLATFORM=linux-aarch64 "${pip[@]}" wheel . --no-deps \
  --no-build-isolation --wheel-dir "$root" -Csetup-args=--cross-file="$root/cross.ini" \
  -Cbuild-dir="$root/meson"
"${pip[@]}" install --upgrade --target "$packages" --only-binary :all: --platform linux_aarch64 \
  --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 \
  "$root"/*.whl pytest pytest-xdist hypothesis matplotlib

"$root/python" -c "import aftsmooth; aftsmooth.show_config()" | grep "vector build: neon"
"$root/python" -m pytest "$@"
