#!/usr/bin/env bash
# Real traffic comes back byte for byte, and hits about as often as in an ideal LRU.
set -euo pipefail

python3 benches/replay.py --pannier "${PANNIER:?the release binary}" \
  --trace ../shared/traces/epa.csv.gz --last 12000 --policy lru --capacity 5700000 --within 5
