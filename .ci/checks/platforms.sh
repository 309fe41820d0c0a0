#!/usr/bin/env bash
# The code type-checks, with no warning, on the oldest Rust that Cargo.toml declares, and for
# Windows, macOS and Android. Nothing is linked, and the dependencies' C is not compiled.
set -euo pipefail

targets=(x86_64-pc-windows-msvc aarch64-apple-darwin aarch64-linux-android)

# Compiling C for these systems takes their SDKs, and a type check does not read the result. Cargo
# skips the build script of a package whose `links` name has a table in its configuration.
c_libraries=$(cargo metadata --locked --format-version 1 | python3 -c '
import json, sys
for package in json.load(sys.stdin)["packages"]:
    if package["links"] and any(it["name"] == "cc" for it in package["dependencies"]):
        print(package["links"])')

check() {
  local toolchain=$1 flags=() bin
  shift
  bin=$(scripts/toolchain.sh "$toolchain" "$@")
  for target; do
    flags+=(--target "$target")
    for library in $c_libraries; do
      flags+=(--config "target.$target.$library.rustc-link-lib=[]")
    done
  done
  PATH=$bin:$PATH RUSTFLAGS=-Dwarnings \
    cargo check --locked --keep-going --target-dir "target/$toolchain" "${flags[@]}"
  echo "$("$bin/rustc" --version) accepts the code for $*"
}

check cross "${targets[@]}"
check oldest "$(rustc --print host-tuple)"
