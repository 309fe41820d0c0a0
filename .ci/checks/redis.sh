#!/usr/bin/env bash
# Origins and proxies that share a real Redis: one server, one with TLS and a password, and a
# three-node Cluster. The scenarios start and stop the servers, and run the binary in $PANNIER.
set -euo pipefail

redis-server --version
cargo test --locked --test origin -- --ignored --test-threads 6
