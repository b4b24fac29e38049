package openapi

import (
	"fmt"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"arbor.dev/arbor/pkg/dynamic"
)

// maxBuildBytes bounds the heap that one document takes while it is put
// together, which can be thousands of times the size of the definitions.
const maxBuildBytes = 512 << 20

// describedBytes estimates the heap that the description of some versions takes.
func describedBytes(size dynamic.Size) int {
	const perVersion, perNode = 192 << 10, 2 << 10
	return size.Bytes + size.Versions*perVersion + size.Nodes*perNode
}

// budget is what has been spent on one document.
type budget struct{ spent int }

func (b *budget) spend(bytes int) error {
	if b.spent += bytes; b.spent <= maxBuildBytes {
		return nil
	}
	return apierrors.NewForbidden(schema.GroupResource{}, "", fmt.Errorf(
		"this OpenAPI document would take more than %d MiB to build; use the v3 documents of single groups, or serve fewer kinds and versions", maxBuildBytes>>20))
}

// checkVersions refuses at once what the number of versions alone rules out.
func checkVersions(set dynamic.Set) error {
	var size dynamic.Size
	for _, served := range set.ByGroupVersion() {
		size.Versions += len(served)
	}
	return new(budget).spend(describedBytes(size))
}
