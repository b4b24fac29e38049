#!/usr/bin/env bash
# Regenerates every zz_generated.*.go file: deep copies and OpenAPI model names
# in sdk/apis, and the OpenAPI definitions in pkg/openapi/generated.
#
# Usage: hack/update-codegen.sh [TREE]
# TREE is a copy of the module to generate into; the default is this checkout.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

go -C "$root/hack/tools/codegen" build -o "$root/bin/" tool

cd "${1:-$root}"

sdk=()
for dir in $(grep -rl --include=doc.go '+k8s:deepcopy-gen=package' sdk/apis | LC_ALL=C sort); do
  sdk+=("arbor.dev/arbor/${dir%/doc.go}")
done

"$root/bin/deepcopy-gen" --output-file zz_generated.deepcopy.go "${sdk[@]}"

# CRDs, Scale and apimachinery's own types are missing from this list because
# apiextensions-apiserver publishes their definitions.
models=pkg/openapi/generated/internal/models
"$root/bin/openapi-gen" --output-dir "$models" --output-pkg "arbor.dev/arbor/$models" \
  "${sdk[@]}" \
  k8s.io/api/admissionregistration/v1 \
  k8s.io/api/authentication/v1 \
  k8s.io/api/authorization/v1 \
  k8s.io/api/coordination/v1 \
  k8s.io/api/core/v1:ConfigMapList,EventList,NamespaceList,ResourceQuotaList,SecretList,ServiceAccountList \
  k8s.io/api/events/v1 \
  k8s.io/api/rbac/v1 \
  k8s.io/apimachinery/pkg/util/intstr:IntOrString
