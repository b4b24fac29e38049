// Package events serves events.k8s.io/v1: another view of the core group's
// Events, with other field names and stricter rules.
package events

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	eventsv1 "k8s.io/api/events/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/registry/core"
)

// selectable maps this group's field selectors to those of the stored objects.
var selectable = map[string]string{
	"metadata.name":             "metadata.name",
	"metadata.namespace":        "metadata.namespace",
	"reason":                    "reason",
	"regarding.apiVersion":      "involvedObject.apiVersion",
	"regarding.fieldPath":       "involvedObject.fieldPath",
	"regarding.kind":            "involvedObject.kind",
	"regarding.name":            "involvedObject.name",
	"regarding.namespace":       "involvedObject.namespace",
	"regarding.resourceVersion": "involvedObject.resourceVersion",
	"regarding.uid":             "involvedObject.uid",
	"reportingController":       "reportingComponent",
	"type":                      "type",
}

// Install adds the group to a registry that has the core group.
func Install(r *registry.Registry, stores *core.Stores) error {
	version := eventsv1.SchemeGroupVersion
	r.AddExternalTypes(version, &eventsv1.Event{}, &eventsv1.EventList{})
	r.Scheme.AddKnownTypes(schema.GroupVersion{Group: version.Group, Version: runtime.APIVersionInternal}, &corev1.Event{}, &corev1.EventList{})
	if err := addConversions(r.Scheme); err != nil {
		return err
	}
	if err := r.Scheme.AddFieldLabelConversionFunc(version.WithKind("Event"), convertSelector); err != nil {
		return err
	}

	served, store := *stores.Events.REST, *stores.Events.REST.Store
	store.CreateStrategy, store.UpdateStrategy = createStrategy{store.CreateStrategy}, updateStrategy{store.UpdateStrategy}
	served.Store = &store
	r.Serve(version, "events", &served)
	return nil
}

func convertSelector(label, value string) (string, string, error) {
	stored, ok := selectable[label]
	if !ok {
		return "", "", fmt.Errorf("field label not supported: %s; events can be selected by %s",
			label, strings.Join(slices.Sorted(maps.Keys(selectable)), ", "))
	}
	return stored, value, nil
}
