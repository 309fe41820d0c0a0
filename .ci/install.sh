#!/usr/bin/env bash
# Installs the crate that `cargo package` makes, and uses the result without its sources.
set -euo pipefail

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
target=${CARGO_TARGET_DIR:-$PWD/target}

# The install below is the verification, and builds no dependency that the tests have built.
cargo package --locked --no-verify --allow-dirty --target-dir "$work"
mkdir "$work/crate"
# With the archive's old dates, cargo could take the checkout's build for this one.
tar --extract --touch --strip-components 1 --file "$work"/package/pannier-*.crate -C "$work/crate"
for file in Cargo.lock README.md LICENSE-MIT LICENSE-APACHE config/pannier.{toml,service,plist}; do
  cmp -s "$file" "$work/crate/$file" || {
    echo "the crate lacks $file" >&2
    exit 1
  }
done
(cd / && cargo install --locked --debug --path "$work/crate" --root "$work" --target-dir "$target")
rm -r "$work/crate"

PANNIER=$work/bin/pannier tests/deploy/run.sh install
