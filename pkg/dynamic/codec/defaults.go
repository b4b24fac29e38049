package codec

import (
	"fmt"

	structuralschema "k8s.io/apiextensions-apiserver/pkg/apiserver/schema"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/schema/defaulting"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
)

// A default is copied into each item of a list, and may itself be a list whose
// items have defaults. So a small schema can make any amount of a small object.
const (
	maxDefaultBytes = 3 << 20
	// maxDefaultLookups bounds the fields that are looked for, in all maps of an object.
	maxDefaultLookups = 10_000_000
	// valueBytes is about the least that a value and its punctuation take in JSON.
	valueBytes = 4
)

// fill gives an object its defaults, or fails and leaves it as it is.
func (s Schemas) fill(obj *unstructured.Unstructured) error {
	err := s.checkDefaults(obj)
	if err == nil {
		defaulting.Default(obj.Object, s[obj.GroupVersionKind()])
	}
	return err
}

func (s Schemas) checkDefaults(obj *unstructured.Unstructured) error {
	var g growth
	if g.walk(obj.Object, s[obj.GroupVersionKind()]); !g.excessive() {
		return nil
	}
	return apierrors.NewRequestEntityTooLargeError(fmt.Sprintf(
		"the defaults of %s %q would add more than %d MiB, or take more than %d look-ups of a field; shorten its lists, or give its schema fewer defaults and fields",
		obj.GetKind(), obj.GetName(), maxDefaultBytes>>20, maxDefaultLookups))
}

// growth is what defaulting would do, counted without doing it.
type growth struct{ bytes, lookups int }

func (g *growth) excessive() bool { return g.bytes > maxDefaultBytes || g.lookups > maxDefaultLookups }

func (g *growth) walk(value any, schema *structuralschema.Structural) {
	if schema == nil || g.excessive() {
		return
	}
	if value == nil && !schema.Nullable && schema.Default.Object != nil {
		value = schema.Default.Object
		g.bytes += jsonBytes(value)
	}
	switch value := value.(type) {
	case []any:
		for _, item := range value {
			g.walk(item, schema.Items)
		}
	case map[string]any:
		g.walkFields(value, schema)
	}
}

func (g *growth) walkFields(fields map[string]any, schema *structuralschema.Structural) {
	g.lookups += len(schema.Properties)
	// Declared outside the loop, so that taking its address allocates at most once.
	var name string
	var property structuralschema.Structural
	for name, property = range schema.Properties {
		value, present := fields[name]
		if !present {
			if value = property.Default.Object; value == nil || g.excessive() {
				continue
			}
			g.bytes += len(name) + jsonBytes(value)
		}
		g.walk(value, &property)
	}
	if schema.AdditionalProperties == nil {
		return
	}
	for name, value := range fields {
		if _, named := schema.Properties[name]; !named {
			g.walk(value, schema.AdditionalProperties.Structural)
		}
	}
}

func jsonBytes(value any) int {
	n := valueBytes
	switch value := value.(type) {
	case string:
		n += len(value)
	case []any:
		for _, item := range value {
			n += jsonBytes(item)
		}
	case map[string]any:
		for name, field := range value {
			n += len(name) + jsonBytes(field)
		}
	}
	return n
}
