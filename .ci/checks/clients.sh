#!/usr/bin/env bash
# Real clients through the proxy, over HTTP and intercepted HTTPS, with the backend up and stopped.
set -euo pipefail

unset no_proxy NO_PROXY
python3 -B tests/clients/check.py "${PANNIER:?the path of the pannier binary}"
