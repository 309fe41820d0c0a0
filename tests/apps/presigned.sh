#!/usr/bin/env bash
# Installs boto3 and moto under target/, and runs presigned.py on the binary in $PANNIER.
set -euo pipefail
cd "$(dirname "$0")/../.."

python3 -m venv target/venv-s3
target/venv-s3/bin/pip install -q --disable-pip-version-check --no-compile -r tests/apps/requirements.txt
target/venv-s3/bin/python -B tests/apps/presigned.py "${PANNIER:?the path of the pannier binary}" "$@"
