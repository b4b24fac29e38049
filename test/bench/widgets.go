package main

import (
	"context"
	"fmt"

	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	apiextensions "k8s.io/apiextensions-apiserver/pkg/client/clientset/clientset/typed/apiextensions/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/util/rand"
	"k8s.io/client-go/discovery"
	"k8s.io/client-go/dynamic"
)

type schemaProps = apiextensionsv1.JSONSchemaProps

var (
	customVersion = schema.GroupVersion{Group: "bench.example.com", Version: "v1"}
	dryRun        = metav1.CreateOptions{DryRun: []string{metav1.DryRunAll}}
)

func ruledString(rule string) schemaProps {
	return schemaProps{Type: "string", MaxLength: new(int64(2 * payloadBytes)), XValidations: apiextensionsv1.ValidationRules{{Rule: rule}}}
}

func newCRD(plural, kind string) *apiextensionsv1.CustomResourceDefinition {
	spec := schemaProps{
		Type: "object",
		Properties: map[string]schemaProps{
			"payload":  ruledString("self != ''"),
			"replicas": {Type: "integer", Default: &apiextensionsv1.JSON{Raw: []byte("1")}},
		},
		XValidations: apiextensionsv1.ValidationRules{{Rule: "self.replicas <= 10"}},
	}
	status := schemaProps{Type: "object", Properties: map[string]schemaProps{"ready": {Type: "boolean"}}}
	return &apiextensionsv1.CustomResourceDefinition{
		ObjectMeta: metav1.ObjectMeta{Name: plural + "." + customVersion.Group},
		Spec: apiextensionsv1.CustomResourceDefinitionSpec{
			Group: customVersion.Group,
			Names: apiextensionsv1.CustomResourceDefinitionNames{Plural: plural, Kind: kind},
			Scope: apiextensionsv1.NamespaceScoped,
			Versions: []apiextensionsv1.CustomResourceDefinitionVersion{{
				Name: customVersion.Version, Served: true, Storage: true,
				Subresources: &apiextensionsv1.CustomResourceSubresources{Status: &apiextensionsv1.CustomResourceSubresourceStatus{}},
				Schema: &apiextensionsv1.CustomResourceValidation{
					OpenAPIV3Schema: &schemaProps{Type: "object", Properties: map[string]schemaProps{"spec": spec, "status": status}},
				},
			}},
		},
	}
}

func addField(crd *apiextensionsv1.CustomResourceDefinition, name string, field schemaProps) {
	crd.Spec.Versions[0].Schema.OpenAPIV3Schema.Properties["spec"].Properties[name] = field
}

func newCustomObject(kind, name string) *unstructured.Unstructured {
	return &unstructured.Unstructured{Object: map[string]any{
		"apiVersion": customVersion.String(), "kind": kind,
		"metadata": map[string]any{"name": name}, "spec": map[string]any{"payload": rand.String(payloadBytes)},
	}}
}

// eachPlace has each client do the work in all its places.
func (b *bench) eachPlace(ctx context.Context, all places, work func(context.Context, place) error) error {
	return b.inParallel(ctx, func(ctx context.Context, client int) error {
		for _, p := range all[client] {
			if err := work(ctx, p); err != nil {
				return err
			}
		}
		return nil
	})
}

func (p place) createCRD(ctx context.Context, crd *apiextensionsv1.CustomResourceDefinition) error {
	client, err := apiextensions.NewForConfigAndClient(p.config, p.connection)
	if err == nil {
		_, err = client.CustomResourceDefinitions().Create(ctx, crd.DeepCopy(), metav1.CreateOptions{})
	}
	return err
}

func (p place) customObjects(crd *apiextensionsv1.CustomResourceDefinition) (dynamic.ResourceInterface, error) {
	client, err := dynamic.NewForConfigAndClient(p.config, p.connection)
	if err != nil {
		return nil, err
	}
	return client.Resource(customVersion.WithResource(crd.Spec.Names.Plural)).Namespace(p.namespace), nil
}

// use has the server load and compile all that it needs for a CRD, and stores nothing.
func (p place) use(ctx context.Context, crd *apiextensionsv1.CustomResourceDefinition) error {
	groups, err := discovery.NewDiscoveryClientForConfigAndClient(p.config, p.connection)
	if err != nil {
		return err
	}
	if _, err := groups.ServerGroups(); err != nil {
		return err
	}
	objects, err := p.customObjects(crd)
	if err == nil {
		_, err = objects.Create(ctx, newCustomObject(crd.Spec.Names.Kind, "unsaved"), dryRun)
	}
	return err
}

// widgetLoad has the operations on custom objects. Each client visits its places in turn.
type widgetLoad []*widgetClient

type widgetClient struct {
	kind     string
	requests int
	places   []dynamic.ResourceInterface
}

func (b *bench) newWidgetLoad(ctx context.Context, all places, crd *apiextensionsv1.CustomResourceDefinition) (widgetLoad, error) {
	load := make(widgetLoad, b.clients)
	return load, b.inParallel(ctx, func(ctx context.Context, client int) error {
		c := &widgetClient{kind: crd.Spec.Names.Kind}
		load[client] = c
		for _, p := range all[client] {
			objects, err := p.customObjects(crd)
			if err != nil {
				return err
			}
			if _, err := objects.Create(ctx, newCustomObject(c.kind, "standing"), metav1.CreateOptions{}); err != nil {
				return err
			}
			c.places = append(c.places, objects)
		}
		return nil
	})
}

func (c *widgetClient) nextPlace() dynamic.ResourceInterface {
	c.requests++
	return c.places[c.requests%len(c.places)]
}

func (l widgetLoad) create(ctx context.Context, client int) error {
	c := l[client]
	objects := c.nextPlace()
	_, err := objects.Create(ctx, newCustomObject(c.kind, fmt.Sprintf("w%d", c.requests)), metav1.CreateOptions{})
	return err
}

func (l widgetLoad) get(ctx context.Context, client int) error {
	_, err := l[client].nextPlace().Get(ctx, "standing", metav1.GetOptions{})
	return err
}
