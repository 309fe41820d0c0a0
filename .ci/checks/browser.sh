#!/usr/bin/env bash
# Lints and type-checks the pages' scripts, then drives the dashboard and set-up page in Chromium.
set -euo pipefail

npm ci --prefix tests/browser --ignore-scripts --no-audit --no-fund --prefer-offline
tools=tests/browser/node_modules/.bin
"$tools/eslint" --max-warnings 0 --config tests/browser/eslint.config.js src/admin/assets tests/browser
"$tools/tsc" --project tests/browser
CHROMIUM=$(command -v chromium)
export CHROMIUM
node --test --test-reporter=spec --test-timeout=300000 tests/browser/*.test.js
