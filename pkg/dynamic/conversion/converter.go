// Package conversion moves custom objects between the versions of their
// definition. Upstream's converter is not used: it dials without the guard, and
// labels its metrics with names that tenants choose.
package conversion

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"arbor.dev/arbor/pkg/webhook"
)

// Converter is the runtime.ObjectConvertor of one definition. It never modifies its input.
type Converter struct {
	group string
	// selectable has an entry for each version.
	selectable map[string][]string
	// hook is nil if versions differ in nothing but their name.
	hook *hook
	// FromAnyVersion converts objects from versions that the definition lacks. It is
	// for definitions that are replaced without regard to what is stored.
	FromAnyVersion bool
}

var _ runtime.ObjectConvertor = (*Converter)(nil)

// New makes the converter for a valid spec.
func New(spec *apiextensionsv1.CustomResourceDefinitionSpec, clients *webhook.Clients) (*Converter, error) {
	c := &Converter{group: spec.Group, selectable: map[string][]string{}}
	for _, version := range spec.Versions {
		fields := []string{"metadata.name"}
		if spec.Scope == apiextensionsv1.NamespaceScoped {
			fields = append(fields, "metadata.namespace")
		}
		for _, field := range version.SelectableFields {
			fields = append(fields, strings.TrimPrefix(field.JSONPath, "."))
		}
		c.selectable[version.Name] = fields
	}
	var err error
	if spec.Conversion != nil && spec.Conversion.Strategy == apiextensionsv1.WebhookConverter {
		c.hook, err = newHook(spec.Conversion.Webhook, clients)
	}
	return c, err
}

func (c *Converter) knows(version schema.GroupVersion) bool {
	return version.Group == c.group && c.selectable[version.Version] != nil
}

// To returns the object in a version. The result may share content with the
// input, and is the input if that is in the version already.
func (c *Converter) To(in *unstructured.Unstructured, version schema.GroupVersion) (*unstructured.Unstructured, error) {
	from := in.GroupVersionKind()
	switch {
	case !c.knows(version):
		// By this type of error, field management drops the managers of a removed version.
		return nil, runtime.NewNotRegisteredGVKErrForTarget("the definition of "+from.Kind, from, version)
	case !c.knows(from.GroupVersion()) && (!c.FromAnyVersion || from.Group != c.group):
		return nil, fmt.Errorf("%s %q is in version %s, which its definition does not have; add that version to spec.versions",
			from.Kind, in.GetName(), from.GroupVersion())
	case from.Version == version.Version:
		return in, nil
	case c.hook == nil || isBlank(in):
		out := &unstructured.Unstructured{Object: maps.Clone(in.Object)}
		out.SetAPIVersion(version.String())
		return out, nil
	}
	out, err := c.hook.convert(in, version)
	if err != nil {
		return nil, fmt.Errorf("conversion webhook for %v failed: %w", from, err)
	}
	return out, nil
}

// isBlank recognizes the objects with nothing but a type that field management starts from.
func isBlank(obj *unstructured.Unstructured) bool { return len(obj.Object) <= 2 }

// ConvertToVersion implements runtime.ObjectConvertor.
func (c *Converter) ConvertToVersion(in runtime.Object, target runtime.GroupVersioner) (runtime.Object, error) {
	from := in.GetObjectKind().GroupVersionKind()
	obj, isCustom := in.(*unstructured.Unstructured)
	to, ok := target.KindForGroupVersionKinds([]schema.GroupVersionKind{from})
	if !isCustom || !ok {
		return nil, fmt.Errorf("%v (a %T) cannot be converted to %v", from, in, target)
	}
	out, err := c.To(obj, to.GroupVersion())
	if err != nil {
		return nil, err
	}
	return out.DeepCopy(), nil
}

// Convert implements runtime.ObjectConvertor. The version is the one that out has.
func (c *Converter) Convert(in, out, _ any) error {
	from, fromOK := in.(*unstructured.Unstructured)
	to, toOK := out.(*unstructured.Unstructured)
	if !fromOK || !toOK {
		return fmt.Errorf("a %T cannot be converted to a %T", in, out)
	}
	converted, err := c.To(from, to.GroupVersionKind().GroupVersion())
	if err != nil {
		return err
	}
	to.Object = converted.DeepCopy().Object
	return nil
}

// ConvertFieldLabel implements runtime.ObjectConvertor.
func (c *Converter) ConvertFieldLabel(kind schema.GroupVersionKind, label, value string) (string, string, error) {
	if fields := c.selectable[kind.Version]; !slices.Contains(fields, label) {
		return "", "", fmt.Errorf("field label not supported: %s; %s can be selected by %s", label, kind.Kind, strings.Join(fields, ", "))
	}
	return label, value, nil
}
