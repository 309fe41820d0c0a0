#!/usr/bin/env bash
# Real clients with their backend stopped: a recorded app and a warmed page in Chromium, warmed HLS
# streams in ffmpeg, and a warmed WebDAV folder in rclone.
set -euo pipefail

: "${PANNIER:?the path of the pannier binary}"
scripts/apt.sh chromium libnss3-tools nginx-light openssl python3-doc ffmpeg rclone
for package in tests/browser tests/apps; do
  npm ci --prefix "$package" --ignore-scripts --no-audit --no-fund --prefer-offline
done
CHROMIUM=$(command -v chromium)
export CHROMIUM
node --test --test-reporter=spec --test-timeout=300000 tests/apps/{record,warm}.test.js
