#!/usr/bin/env bash
# Traffic comes back byte for byte, and hits about as often as in an ideal LRU. It is a web server's
# log from the folder $TRACES or, without that folder, generated.
set -euo pipefail

python3 benches/replay.py --pannier "${PANNIER:?the release binary}" \
  ${TRACES:+--trace "$TRACES/epa.csv.gz"} --last 12000 --policy lru --capacity 5700000 --within 5
