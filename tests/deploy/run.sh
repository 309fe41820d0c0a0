#!/usr/bin/env bash
# run.sh MODULE: runs the scenarios of one module in namespaces of their own. There the shipped
# ports and host names can be used as they are, nothing but loopback can be reached, and no mount
# or process outlives the run. Needs root.
set -euo pipefail

PANNIER=$(realpath "${PANNIER:?the binary to test}")
cd "$(dirname "$0")"
exec unshare --net --mount --pid --fork --kill-child --mount-proc \
  python3 -B -m unittest --verbose "$@"
