#!/usr/bin/env bash
# The dependencies meet deny.toml, and the GitHub workflows pass actionlint. With ADVISORIES=1 it
# also fetches RustSec's database from GitHub, and checks the dependencies against that.
set -euo pipefail

tools=$PWD/target/repository-tools
[ -x "$tools/bin/actionlint" ] ||
  micromamba create --quiet --yes --prefix "$tools" --channel conda-forge cargo-deny=0.19.0 actionlint=1.7.12

checks=(licenses bans sources)
if [ "${ADVISORIES:-}" = 1 ]; then
  checks+=(advisories)
else
  echo "Advisories are not checked; set ADVISORIES=1 where GitHub can be reached."
fi
"$tools/bin/cargo-deny" --locked check "${checks[@]}"
"$tools/bin/actionlint" .github/workflows/*.yml
