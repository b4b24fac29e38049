#!/usr/bin/env bash
# Checks the go.mod files, and what each program links. Reports every broken rule.
set -euo pipefail

cd "$(dirname "${BASH_SOURCE[0]}")/.."
export LC_ALL=C

status=0

# refuse RULE OFFENDERS fails the run if there are offenders.
refuse() {
  if [[ -n $2 ]]; then
    printf '%s:\n%s\n\n' "$1" "$2" >&2
    status=1
  fi
}

# matching PATTERN prints the lines of its input that match, and succeeds if there are none.
matching() {
  grep -E "$1" || [[ $? == 1 ]]
}

# linked_modules DIR PATTERN... prints "module version" for all that the packages link.
linked_modules() {
  go -C "$1" list -deps \
    -f '{{with .Module}}{{if not .Main}}{{.Path}} {{with .Replace}}{{.Version}}{{else}}{{.Version}}{{end}}{{end}}{{end}}' \
    "${@:2}" | sort -u
}

for module in . test; do
  if ! changes=$(go -C "$module" mod tidy -diff 2>&1); then
    refuse "$module/go.mod is not tidy; run go -C $module mod tidy" "$changes"
  fi
done

product=$(linked_modules . ./...)
tests=$(linked_modules test ./... tool)
refuse "go.mod and test/go.mod must agree, or shared packages compile twice; go get the newer version in both" \
  "$(join <(echo "$product") <(echo "$tests") | awk '$2 != $3 { print $1 ": " $2 " in go.mod, " $3 " in test/go.mod" }')"

gomod=$(go mod edit -print)
refuse "go.mod may have no replace directive, which would break go install" \
  "$(matching '=>' <<<"$gomod")"
refuse "go.mod may not require k8s.io/kubernetes; use the published k8s.io modules" \
  "$(matching 'k8s\.io/kubernetes ' <<<"$gomod")"
refuse "go.mod may require nothing of kcp's but logicalcluster" \
  "$(matching 'github\.com/kcp-dev/' <<<"$gomod" | sed '\#/logicalcluster/#d')"

server=$(go list -deps ./cmd/arbor)
refuse "cmd/arbor may not link Helm" "$(matching '^helm\.sh/' <<<"$server")"

for client in cmd/kubectl-* cmd/arbor-agent; do
  packages=$(go list -deps "./$client")
  refuse "$client may not link the server or Helm" \
    "$(matching '^(helm\.sh/|k8s\.io/apiserver/|go\.etcd\.io/|arbor\.dev/arbor/pkg/server(/|$))' <<<"$packages")"
done

exit $status
