#!/usr/bin/env bash
# emulate.sh windows|arm [TEST...]
# Builds pannier, unoptimised, for Windows on x86-64 or for Linux on aarch64, and runs the scenarios
# of tests/deploy/platforms.py on it under Wine or qemu-user. Needs Debian on x86-64, and root.
set -euo pipefail
cd "$(dirname "$0")/.."

case ${1:-} in
windows) target=x86_64-pc-windows-gnu packages=(gcc-mingw-w64-x86-64-win32 wine wine64) ;;
arm) target=aarch64-unknown-linux-gnu packages=(gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user) ;;
*) echo "usage: $0 windows|arm [TEST...]" >&2 && exit 2 ;;
esac
shift
scripts/apt.sh "${packages[@]}" curl openssl iproute2
PANNIER=$(scripts/build.sh "$target" dev)
export PANNIER
exec tests/deploy/run.sh platforms "${@/#/-k}"
