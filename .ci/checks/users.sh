#!/usr/bin/env bash
# Two Chromium profiles sign in to one Express app through the proxy. Each must see its own page and
# never the other's: with the app running, slow and stopped, and with the offline switch on.
set -euo pipefail

: "${PANNIER:?the path of the pannier binary}"
for package in tests/browser tests/apps; do
  npm ci --prefix "$package" --ignore-scripts --no-audit --no-fund --prefer-offline
done
tests/browser/node_modules/.bin/eslint --max-warnings 0 --config tests/apps/eslint.config.js tests/apps
CHROMIUM=$(command -v chromium)
export CHROMIUM
node --test --test-reporter=spec --test-timeout=300000 tests/apps/users.test.js
