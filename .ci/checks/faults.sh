#!/usr/bin/env bash
# Short, seeded forms of the runs behind docs/guarantees.md.
set -euo pipefail

endure() { python3 benches/endure --pannier "$PANNIER" "$@"; }

endure crash --rounds 6
endure damage --rounds 1
endure disk
endure space --capacity-mib 6
endure secrets
endure load --idle 1000 --slow 200
endure soak --seconds 15 --rate 3000 --clients 200
