#!/usr/bin/env bash
# build.sh TARGET [PROFILE]
# Builds pannier for TARGET, with the profile `dist` by default, and prints the binary's path. A
# Linux or Windows binary is static. If the installed Rust lacks TARGET, conda-forge's is used.
# From Debian on x86-64, the other targets need:
#   aarch64-unknown-linux-gnu  gcc-aarch64-linux-gnu libc6-dev-arm64-cross
#   x86_64-pc-windows-gnu      gcc-mingw-w64-x86-64-win32
set -euo pipefail
cd "$(dirname "$0")/.."

target=${1:?usage: build.sh TARGET [PROFILE]}
profile=${2:-dist}
out=$PWD/target/static
if [ ! -d "$(rustc --print sysroot)/lib/rustlib/$target" ]; then
  PATH=$(scripts/toolchain.sh cross "$target"):$PATH
  out=$PWD/target/cross
fi
if [ "$target" = aarch64-unknown-linux-gnu ]; then
  export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc
fi
# Naming the target keeps this flag away from procedural macros, which cannot be static.
[[ $target = *-apple-* ]] || export RUSTFLAGS="-C target-feature=+crt-static"

cargo build --locked --bin pannier --profile "$profile" --target "$target" --target-dir "$out" >&2
[[ $target = *-windows-* ]] && suffix=.exe
[ "$profile" = dev ] && profile=debug
echo "$out/$target/$profile/pannier${suffix:-}"
