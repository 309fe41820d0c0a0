#!/usr/bin/env bash
# Each test of the WebDAV suite litmus that passes against rclone's server also passes through the
# proxy and through the sidecar, signed in, with a rule that caches every answer.
set -euo pipefail

pannier=${PANNIER:?the release binary}
dpkg -s litmus rclone >/dev/null 2>&1 ||
  DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends litmus rclone >/dev/null

scratch=$(mktemp -d)
servers=()
trap 'kill "${servers[@]}" 2>/dev/null; wait; rm -rf "$scratch"' EXIT

free_port() { (cd benches && python3 -B -c 'import servers; print(servers.free_port())'); }
await() {
  curl -s --noproxy '*' --retry 30 --retry-delay 1 --retry-connrefused -o /dev/null "http://$1/"
}

# run WAY: writes the tests that pass to $scratch/WAY/passed. Each way has a new server, since
# rclone keeps the locks that a run leaves behind.
run() {
  local way=$1 work=$scratch/$1 backend proxy arguments
  mkdir -p "$work/files"
  backend=127.0.0.1:$(free_port)
  rclone serve webdav "$work/files" --addr "$backend" --user ann --pass secret \
    --config /dev/null --cache-dir "$work/rclone" 2>"$work/rclone.log" &
  servers+=($!)
  await "$backend"

  proxy=127.0.0.1:$(free_port)
  PANNIER_RULES='[{path = "*", lifetime = "1h"}]' "$pannier" serve --listen "$proxy" \
    --admin-listen 127.0.0.1:0 --data-dir "$work/data" --backend "http://$backend" \
    --set cache.private=true >"$work/pannier.log" 2>&1 &
  servers+=($!)
  await "$proxy"

  case $way in
  direct) arguments=("http://$backend/") ;;
  proxy) arguments=("--proxy=http://$proxy" "http://$backend/") ;;
  sidecar) arguments=("http://$proxy/") ;;
  esac
  (cd "$work" && timeout 60 litmus --keep-going "${arguments[@]}" ann secret) >"$work/output"
  # A test's line is drawn again after a carriage return, and a warning puts its result on the next.
  tr '\r' '\n' <"$work/output" | awk '
    /^-> running/ { suite = $3 }
    /^ *[0-9]+\. / { test = $1 $2; sub(/\.+$/, "", test) }
    / pass( \(with|$)/ { print suite, test }' | sort >"$work/passed"
  echo "$way: $(wc -l <"$work/passed") tests pass"
}

run direct
if (($(wc -l <"$scratch/direct/passed") < 50)); then
  cat "$scratch/direct/output"
  exit 1
fi
for way in proxy sidecar; do
  run "$way"
  lost=$(comm -23 "$scratch/direct/passed" "$scratch/$way/passed")
  if [[ $lost ]]; then
    cat "$scratch/$way/output"
    printf 'These pass directly, and not through the %s:\n%s\n' "$way" "$lost" >&2
    exit 1
  fi
done
