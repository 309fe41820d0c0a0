#!/usr/bin/env bash
# No test of the HTTP cache test suite is lost.
set -euo pipefail

scratch=$(mktemp -d)
trap 'kill "${proxy:-}" 2>/dev/null; wait; rm -rf "$scratch"' EXIT
npm install --prefix "$scratch" --silent --omit=dev --ignore-scripts http-cache-tests@0.4.5

port=$(cd benches && python3 -c 'import servers; print(servers.free_port())')
"${PANNIER:?the release binary}" serve --listen "127.0.0.1:$port" --admin-listen 127.0.0.1:0 \
  --data-dir "$scratch/data" --set cache.keep_set_cookie=true >/dev/null &
proxy=$!
curl -s --noproxy '*' --retry 30 --retry-delay 1 --retry-connrefused -o /dev/null "http://127.0.0.1:$port/"

python3 benches/conformance.py --suite "$scratch/node_modules/http-cache-tests" \
  --proxy "127.0.0.1:$port" --expect benches/conformance-expected.txt
