#!/usr/bin/env bash
# release.sh [--profile NAME] [TARGET...]
# Writes an archive for each TARGET, and SHA256SUMS, to target/archives. With no TARGET, it makes
# those that this machine can link; build.sh says what each needs. The profile is `dist` by default.
set -euo pipefail
cd "$(dirname "$0")/.."

profile=dist
if [ "${1:-}" = --profile ]; then
  profile=${2:?--profile takes a name}
  shift 2
fi
host=$(rustc --print host-tuple)
if [ $# = 0 ]; then
  set -- "$host"
  for pair in aarch64-unknown-linux-gnu:aarch64-linux-gnu-gcc x86_64-pc-windows-gnu:x86_64-w64-mingw32-gcc; do
    target=${pair%:*} linker=${pair#*:}
    if [ "$target" = "$host" ]; then
      continue
    elif command -v "$linker" >/dev/null; then
      set -- "$@" "$target"
    else
      echo "leaving out $target, which needs $linker" >&2
    fi
  done
fi

# The completions and the manual come from a binary that runs here.
case " $* " in
*" $host "*) native=$(scripts/build.sh "$host" "$profile") ;;
*) native=$(scripts/build.sh "$host" dev) ;;
esac
version=$("$native" --version | cut -d ' ' -f 2)

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p "$work/common/completions" "$work/archives"
cp -R README.md LICENSE-* config docs "$work/common"
"$native" man >"$work/common/pannier.1"
for pair in bash:pannier.bash zsh:_pannier fish:pannier.fish powershell:pannier.ps1 elvish:pannier.elv; do
  "$native" completions "${pair%:*}" >"$work/common/completions/${pair#*:}"
done

for target; do
  binary=$(scripts/build.sh "$target" "$profile")
  name=pannier-$version-$target
  cp -R "$work/common" "$work/$name"
  cp "$binary" "$work/$name"
  case $target in
  *-windows-*) (cd "$work" && python3 -m zipfile --create "archives/$name.zip" "$name") ;;
  *) tar --create --gzip --file "$work/archives/$name.tar.gz" -C "$work" "$name" ;;
  esac
done
(cd "$work/archives" && shasum --algorithm 256 pannier-* >SHA256SUMS)

rm -rf target/archives
mv "$work/archives" target/archives
cat target/archives/SHA256SUMS
