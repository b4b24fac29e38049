package openapi

import (
	"fmt"
	"slices"
	"testing"

	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"arbor.dev/arbor/pkg/dynamic"
)

func TestADocumentThatWouldExhaustMemoryIsNotBuilt(t *testing.T) {
	// The definition has no spec to load, so any attempt to describe it fails the test.
	d := &dynamic.Definition{Served: true}
	for i := range 64 {
		d.Versions = append(d.Versions, dynamic.Version{Name: fmt.Sprint("v", i+1), Served: true})
	}
	if err := checkVersions(slices.Repeat(dynamic.Set{d}, 40)); err != nil {
		t.Errorf("40 definitions: %v", err)
	}
	if _, err := NewServer(nil).v2(slices.Repeat(dynamic.Set{d}, 2000)).build(t.Context()); !apierrors.IsForbidden(err) {
		t.Errorf("2000 definitions: %v", err)
	}
}
