#!/usr/bin/env bash
# The short scenarios of docs/link.md stay within their targets in bytes. If $RELEASED names an older
# binary, every body is also verified with that release at either end of the link.
set -euo pipefail

scripts/apt.sh zstd python3-doc
slowlink() { python3 -B benches/slowlink.py "$@"; }

slowlink --pannier "$PANNIER" --check --scenario cold-identity,revisit,new-vue,new-middle,second-gzip
if [ -n "${RELEASED:-}" ]; then
  slowlink --pannier "$RELEASED" --origin "$PANNIER" --scenario revisit,new-vue
  slowlink --pannier "$PANNIER" --origin "$RELEASED" --scenario revisit,new-vue
fi
