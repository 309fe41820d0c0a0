#!/usr/bin/env bash
# Requests to a real nginx survive a change of network, and nginx's reloads.
set -euo pipefail

scripts/apt.sh nginx-light nghttp2-client iproute2 openssl
python3 -B benches/network.py move --pannier "${PANNIER:?the release binary}"
python3 -B benches/network.py reload --pannier "$PANNIER" --seconds 4
