#!/usr/bin/env bash
# toolchain.sh oldest|cross [TARGET...]
# Installs a Rust toolchain from conda-forge, with the standard library of each TARGET, and prints
# the folder that holds its cargo and rustc. Needs micromamba.
#   oldest  the rust-version that Cargo.toml declares
#   cross   the newest release for which conda-forge has the libraries of macOS, Android and ARM
set -euo pipefail
cd "$(dirname "$0")/.."

case ${1:-} in
oldest) version=$(sed -n 's/^rust-version = "\(.*\)"/\1.0/p' Cargo.toml) ;;
cross) version=1.93.1 ;;
*) echo "usage: $0 oldest|cross [TARGET...]" >&2 && exit 2 ;;
esac
shift
prefix=${XDG_CACHE_HOME:-$HOME/.cache}/pannier-toolchains/$version
libraries=$prefix/lib/rustlib

# Without --no-deps, conda-forge's C compiler would come too, and take the place of the system's.
add() {
  local verb=install
  [ -d "$prefix/conda-meta" ] || verb=create
  micromamba "$verb" --quiet --yes --prefix "$prefix" --channel conda-forge --no-deps \
    "${@/%/=$version}" >&2
}

# conda-forge has no library for MinGW, so this builds one from the release's own source.
build_mingw_library() (
  target=x86_64-pc-windows-gnu
  add rust-src
  work=$(mktemp -d)
  trap 'rm -rf "$work"' EXIT
  cd "$work"
  export PATH=$prefix/bin:$PATH RUSTC_BOOTSTRAP=1 RUSTFLAGS=-Cembed-bitcode=yes
  cargo init --quiet --lib --vcs none --name empty
  cargo build --release -Zbuild-std=std,panic_abort,panic_unwind,test --target "$target" --target-dir out
  mkdir -p "$target/lib"
  rm out/"$target"/release/deps/libempty-*
  cp out/"$target"/release/deps/*.{rlib,rmeta} "$target/lib"
  for object in rsbegin rsend; do
    rustc --target "$target" --emit=obj -o "$target/lib/$object.o" \
      "$libraries/src/rust/library/rtstartup/$object.rs"
  done
  mv "$target" "$libraries"
)

[ -x "$prefix/bin/rustc" ] || add rust "rust-std-$(rustc --print host-tuple)"
for target; do
  if [ -d "$libraries/$target" ]; then
    continue
  elif [ "$target" = x86_64-pc-windows-gnu ]; then
    build_mingw_library >&2
  else
    add "rust-std-$target"
  fi
done
echo "$prefix/bin"
