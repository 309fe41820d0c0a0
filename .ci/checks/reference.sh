#!/usr/bin/env bash
# The policies give the published results on the reference traces.
set -euo pipefail

python3 benches/reference.py --pannier "${PANNIER:?the release binary}" --traces ../shared/traces
