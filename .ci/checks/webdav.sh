#!/usr/bin/env bash
# File clients through the proxy: rclone against `rclone serve webdav`, and boto3's presigned URLs
# against moto.
set -euo pipefail

: "${PANNIER:?the path of the pannier binary}"
if ! command -v rclone >/dev/null; then
  apt-get update -qq
  DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends rclone >/dev/null
fi
python3 -B tests/apps/webdav.py "$PANNIER"
bash tests/apps/presigned.sh
