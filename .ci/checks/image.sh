#!/usr/bin/env bash
# Builds the Dockerfile's final stage around $PANNIER, which must be static, and runs it by itself
# and as the compose file and the pod do.
set -euo pipefail

buildah --version
tests/deploy/run.sh image
