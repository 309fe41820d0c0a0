#!/usr/bin/env bash
# The alert rules pass their cases, and a real Prometheus answers every query of the dashboard.
set -euo pipefail

promtool check config docker/prometheus/prometheus.yml
promtool test rules docker/prometheus/alerts.test.yml
tests/deploy/run.sh monitoring
