package dynamic

import (
	"context"
	"fmt"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/kcp-dev/logicalcluster/v3"
	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/kube-openapi/pkg/validation/validate"

	"arbor.dev/arbor/pkg/etcd/etcdtest"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/store"
)

type props = apiextensionsv1.JSONSchemaProps

var widgetKind = schema.GroupVersionKind{Group: "example.com", Version: "v1", Kind: "Widget"}

// widgets has the versions v1 to vn, each with these fields in its spec.
func widgets(versions int, fields map[string]props) *Spec {
	spec := &Spec{
		Group: widgetKind.Group, Scope: apiextensionsv1.NamespaceScoped,
		Names: apiextensionsv1.CustomResourceDefinitionNames{Plural: "widgets", Singular: "widget", Kind: "Widget", ListKind: "WidgetList"},
	}
	for i := range versions {
		spec.Versions = append(spec.Versions, apiextensionsv1.CustomResourceDefinitionVersion{
			Name: fmt.Sprint("v", i+1), Served: true, Storage: i == 0,
			Subresources: &apiextensionsv1.CustomResourceSubresources{Status: &apiextensionsv1.CustomResourceSubresourceStatus{}},
			Schema: &apiextensionsv1.CustomResourceValidation{
				OpenAPIV3Schema: &props{Type: "object", Properties: map[string]props{"spec": {Type: "object", Properties: fields}}},
			},
		})
	}
	return spec.DeepCopy()
}

func repeated(n int, field props) map[string]props {
	fields := map[string]props{}
	for i := range n {
		fields[fmt.Sprint("field", i)] = field
	}
	return fields
}

func ruled(rules ...string) props {
	field := props{Type: "string"}
	for _, rule := range rules {
		field.XValidations = append(field.XValidations, apiextensionsv1.ValidationRule{Rule: rule})
	}
	return field
}

// define loads a fresh copy each time, as storage would.
func define(t *testing.T, spec *Spec, origin string) *Definition {
	t.Helper()
	d, err := Define(spec, origin, func(context.Context) (*Spec, error) {
		data, err := spec.Marshal()
		if err != nil {
			return nil, err
		}
		loaded := &Spec{}
		return loaded, loaded.Unmarshal(data)
	})
	if err != nil {
		t.Fatal(err)
	}
	d.Served = true
	return d
}

type sourceFunc func(logicalcluster.Name) Set

func (f sourceFunc) Definitions(_ context.Context, cluster logicalcluster.Name) (Set, error) {
	return f(cluster), nil
}

func newServer(t *testing.T, source sourceFunc) *Server {
	t.Helper()
	client := etcdtest.Start(t)
	changes, err := feed.New(t.Context(), client)
	if err != nil {
		t.Fatal(err)
	}
	s := NewServer(store.New(client, changes, nil), nil)
	s.AddSource(source)
	return s
}

func mustKind(t *testing.T, s *Server, cluster logicalcluster.Name) *Kind {
	t.Helper()
	kind, err := s.Kind(t.Context(), cluster, widgetKind)
	if err != nil {
		t.Fatal(err)
	}
	return kind
}

func TestWorkspacesShareWhatIsCompiledAndNoObjects(t *testing.T) {
	identity := strings.Repeat("a", 64)
	s := newServer(t, func(cluster logicalcluster.Name) Set {
		origin := map[logicalcluster.Name]string{"one": keyspace.CustomResources, "two": keyspace.CustomResources, "bound": identity}[cluster]
		if origin == "" {
			return nil
		}
		return Set{define(t, widgets(1, repeated(20, props{Type: "string"})), origin)}
	})
	one, two, bound := mustKind(t, s, "one"), mustKind(t, s, "two"), mustKind(t, s, "bound")
	if one.version != two.version || one.version == bound.version {
		t.Errorf("compiled versions: %p and %p for one origin, %p for another", one.version, two.version, bound.version)
	}
	if _, err := s.Kind(t.Context(), "bare", widgetKind); !meta.IsNoMatchError(err) {
		t.Errorf("a workspace without the kind: %v", err)
	}

	for _, kind := range []*Kind{one, bound} {
		obj := &unstructured.Unstructured{}
		obj.SetGroupVersionKind(widgetKind)
		obj.SetName("same")
		if _, err := kind.version.storage.CustomResource.Create(kind.scope(t.Context(), "default"), obj, nil, &metav1.CreateOptions{}); err != nil {
			t.Fatal(err)
		}
		if n, err := s.backend.Count(t.Context(), kind.PrefixIn(kind.cluster, "default")); n != 1 {
			t.Errorf("%d keys under the origin %s: %v", n, kind.Origin, err)
		}
		if items, err := kind.List(t.Context(), "", nil); len(items) != 1 {
			t.Errorf("%s lists %d objects: %v", kind.cluster, len(items), err)
		}
	}
	if _, err := two.Get(t.Context(), "default", "same"); !apierrors.IsNotFound(err) {
		t.Errorf("another workspace's object: %v", err)
	}
}

// Otherwise one workspace's new schema would be served under the hash that others share.
func TestASpecThatChangedIsNotCompiledUnderItsOldHash(t *testing.T) {
	spec := widgets(1, nil)
	stale := define(t, spec, keyspace.CustomResources)
	*spec = *widgets(2, nil)
	answers := []*Definition{stale, define(t, spec, keyspace.CustomResources)}
	s := newServer(t, func(logicalcluster.Name) Set {
		next := answers[0]
		answers = answers[1:]
		return Set{next}
	})
	if kind := mustKind(t, s, "one"); len(kind.Versions) != 2 {
		t.Errorf("served by the definition with the versions %v", kind.Versions)
	}
}

func heapBytes() int {
	runtime.GC()
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

func TestEstimateCoversTheCompiledHeap(t *testing.T) {
	s := newServer(t, nil)
	nested := props{Type: "object", Properties: repeated(500, props{Type: "string"}), XValidations: ruled("has(self.field0)").XValidations}
	for range 10 {
		nested = props{Type: "object", Properties: map[string]props{"field0": nested}, XValidations: nested.XValidations}
	}
	for name, spec := range map[string]*Spec{
		"minimal":       widgets(1, nil),
		"many versions": widgets(10, nil),
		"many nodes":    widgets(1, repeated(1000, props{Type: "string", Pattern: "^a+$"})),
		"long words":    widgets(1, repeated(10, props{Type: "string", Description: strings.Repeat("x", 50<<10)})),
		"long enum":     widgets(1, repeated(1, props{Type: "integer", Enum: slices.Repeat([]apiextensionsv1.JSON{{Raw: []byte("1")}}, 20_000)})),
		"big default":   widgets(1, repeated(1, props{XPreserveUnknownFields: new(true), Default: &apiextensionsv1.JSON{Raw: []byte("[" + strings.Repeat(`{"a":1},`, 10_000) + "{}]")}})),
		"many rules":    widgets(1, repeated(40, ruled("self != ''"))),
		"rules at once": widgets(1, repeated(1, ruled(slices.Repeat([]string{"self.size() < 9"}, 40)...))),
		"long rule":     widgets(1, repeated(1, ruled(strings.Repeat("self<'a'||", 500)+"true"))),
		"nested rules":  widgets(1, map[string]props{"top": nested}),
	} {
		const copies = 2
		var kept []*compiled
		var before int
		// The first copy pays for what upstream sets up once.
		for i := range copies + 1 {
			if i == 1 {
				before = heapBytes()
			}
			c, err := s.compile(t.Context(), define(t, spec, fmt.Sprint(i)))
			if err != nil {
				t.Fatal(err)
			}
			for _, version := range c.versions {
				if _, err := version(); err != nil {
					t.Fatal(err)
				}
			}
			kept = append(kept, c)
		}
		actual, estimate := (heapBytes()-before)/copies, Measure(spec).compiledBytes()
		runtime.KeepAlive(kept)
		t.Logf("%s: %d KiB, estimated at %d", name, actual>>10, estimate>>10)
		if actual > estimate {
			t.Errorf("%s holds %d bytes, and is estimated at %d", name, actual, estimate)
		}
	}
}

func TestUpstreamsPatternCacheIsEmptied(t *testing.T) {
	const pattern = "^only in this test$"
	cached := func() bool {
		patterns, _ := upstreamPatterns.Load().(map[string]*regexp.Regexp)
		return patterns[pattern] != nil
	}
	if err := validate.Pattern("", "", "only in this test", pattern); err != nil || !cached() {
		t.Fatalf("upstreamPatterns is not upstream's cache (%v)", err)
	}
	chargePatterns(Size{patternSteps: maxCachedPatternSteps + 1})
	if cached() {
		t.Error("the pattern outlived the budget")
	}
	if err := validate.Pattern("", "", "something else", pattern); err == nil {
		t.Error("the pattern no longer holds")
	}
}
