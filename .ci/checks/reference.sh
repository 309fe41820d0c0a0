#!/usr/bin/env bash
# The policies give the published results on the reference traces in the folder $TRACES. Without
# that folder, only the claims on generated workloads are checked.
set -euo pipefail

python3 benches/reference.py --pannier "${PANNIER:?the release binary}" ${TRACES:+--traces "$TRACES"}
