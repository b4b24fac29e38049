#!/usr/bin/env bash
# Fails if hack/update-codegen.sh would change anything. It generates into a
# copy, so it leaves the checkout alone and does not care what is committed.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT

generated=(sdk/apis pkg/openapi/generated)

tar -C "$root" -cf - --exclude 'zz_generated.*.go' go.mod go.sum "${generated[@]}" | tar -C "$copy" -xf -
"$root/hack/update-codegen.sh" "$copy"

for dir in "${generated[@]}"; do
  if ! diff -ru "$root/$dir" "$copy/$dir"; then
    echo "generated code in $dir is out of date; run hack/update-codegen.sh" >&2
    exit 1
  fi
done
