#!/usr/bin/env bash
# apt.sh PACKAGE...: installs the Debian packages, unless all are there. Needs root.
set -euo pipefail

if ! dpkg -s "$@" >/dev/null 2>&1; then
  apt-get update -qq
  DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >/dev/null
fi
