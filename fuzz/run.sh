#!/usr/bin/env bash
# run.sh [SECONDS]: fuzzes each parser for that long (60). Needs cargo-fuzz and a C++ compiler.
# With no sanitizer it runs on stable Rust, and the parsers have no unsafe code for one to watch.
set -euo pipefail
cd "$(dirname "$0")/.."

cp Cargo.lock fuzz/
for target in $(cargo fuzz list); do
  mkdir -p "fuzz/corpus/$target"
  cargo fuzz run --sanitizer none "$target" "fuzz/corpus/$target" "fuzz/seeds/$target" -- \
    -max_total_time="${1:-60}" -timeout=10
done
