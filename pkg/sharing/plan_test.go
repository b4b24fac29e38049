package sharing

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/kcp-dev/logicalcluster/v3"
	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/pkg/dynamic"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry/apis"
	apisv1alpha2 "arbor.dev/arbor/sdk/apis/apis/v1alpha2"
	"arbor.dev/arbor/sdk/apis/conditions"
)

func offerOf(t *testing.T, identity string, kinds ...string) *offer {
	t.Helper()
	o := &offer{export: &apis.Export{Status: apisv1alpha2.APIExportStatus{IdentityHash: identity}}}
	for _, kind := range kinds {
		singular := strings.ToLower(kind)
		d, err := dynamic.Define(&dynamic.Spec{
			Group: "example.com", Names: apiextensionsv1.CustomResourceDefinitionNames{Plural: singular + "s", Singular: singular, Kind: kind, ListKind: kind + "List"},
			Versions: []apiextensionsv1.CustomResourceDefinitionVersion{{Name: "v1", Served: true, Storage: true}},
		}, identity, nil)
		if err != nil {
			t.Fatal(err)
		}
		o.resources = append(o.resources, offered{resource: d.GroupResource, definition: d, schema: apisv1alpha2.BoundAPIResourceSchema{Name: kind, IdentityHash: identity}})
	}
	return o
}

// written is a binding as it is read back with a new status.
func written(b *bound, next status, o *offer, revision int64) *bound {
	after := &bound{Binding: &apis.Binding{ObjectMeta: b.ObjectMeta, Status: next}, revision: revision, definitions: slices.Clone(b.definitions)}
	for _, r := range next.BoundResources[len(b.definitions):] {
		i := slices.IndexFunc(o.resources, func(have offered) bool { return have.resource == resourceOf(r) })
		after.definitions = append(after.definitions, o.resources[i].definition)
	}
	return after
}

func settled(b *bound, o *offer, taken map[string]string) *bound {
	for next := plan(b, o, taken); !equality.Semantic.DeepEqual(next, b.Status); next = plan(b, o, taken) {
		b = written(b, next, o, b.revision+1)
	}
	return b
}

func TestPlan(t *testing.T) {
	fresh := &bound{Binding: &apis.Binding{}}
	withCat := settled(fresh, offerOf(t, "a", "Cat"), nil)
	dogTaken := map[string]string{"Dog.example.com": "somebody"}
	schemaGone := offerOf(t, "a", "Cat")
	schemaGone.resources[0].definition = nil
	twins := offerOf(t, "a", "Cat", "Dog")
	twins.resources[1].definition.Names.ShortNames = []string{"cat"}

	for _, c := range []struct {
		name   string
		from   *bound
		offer  *offer
		taken  map[string]string
		bound  int
		reason string
	}{
		{"no export", fresh, nil, nil, 0, "APIExportNotFound"},
		{"no schema", fresh, schemaGone, nil, 0, "APIResourceSchemaInvalid"},
		{"all or nothing at first", fresh, offerOf(t, "a", "Cat", "Dog"), dogTaken, 0, "NamingConflicts"},
		{"a clash within the export", fresh, twins, nil, 0, "NamingConflicts"},
		{"each on its own later", withCat, offerOf(t, "a", "Cat", "Dog", "Eel"), dogTaken, 2, "NamingConflicts"},
		{"a held name stays", withCat, offerOf(t, "a", "Cat"), map[string]string{"cats.example.com": "a waiting CRD"}, 1, ""},
		{"a dropped resource stays", withCat, offerOf(t, "a", "Dog"), nil, 2, ""},
		{"a deleted schema stays", withCat, schemaGone, nil, 1, ""},
		{"a deleted export stays", withCat, nil, nil, 1, "APIExportNotFound"},
		{"another identity is not followed", withCat, offerOf(t, "b", "Cat", "Dog"), nil, 1, "APIExportInvalidReference"},
	} {
		got := settled(c.from, c.offer, c.taken).Status
		if reason := got.Conditions.Get(conditions.ReadyCondition).Reason; len(got.BoundResources) != c.bound || reason != c.reason || len(got.ReservedNames) > 0 {
			t.Errorf("%s: got %+v, want %d resources and the reason %q", c.name, got, c.bound, c.reason)
		}
	}
}

// Each binding plans from one moment and writes at a later one, in any order, while clients touch them.
func TestOneBindingGetsANameInAnyInterleaving(t *testing.T) {
	o := offerOf(t, "a", "Cat")
	for seed := range uint64(300) {
		random, ws, revision := rand.New(rand.NewPCG(seed, 0)), &workspace{}, int64(0)
		for i := range 4 {
			revision++
			ws.bindings = append(ws.bindings, &bound{Binding: &apis.Binding{ObjectMeta: metav1.ObjectMeta{Name: fmt.Sprint(i)}}, revision: revision})
		}
		read, planned := make([]*bound, len(ws.bindings)), make([]status, len(ws.bindings))
		var holders int
		for step := range 200 {
			i := random.IntN(len(ws.bindings))
			b := ws.bindings[i]
			revision++
			switch {
			case step < 50 && random.IntN(5) == 0:
				ws.bindings[i] = written(b, b.Status, o, revision)
			case read[i] != b:
				read[i], planned[i] = b, plan(b, o, takenFrom(b, ws, nil))
			case !equality.Semantic.DeepEqual(planned[i], b.Status):
				ws.bindings[i] = written(b, planned[i], o, revision)
				holders += len(ws.bindings[i].definitions) - len(b.definitions)
			default:
				read[i] = nil
			}
		}
		if holders != 1 {
			t.Fatalf("seed %d: %d bindings hold the name", seed, holders)
		}
	}
}

func TestIdentityBelongsToOneExport(t *testing.T) {
	hashes := map[string]bool{}
	for _, c := range [][3]string{{"c", "e", "key"}, {"d", "e", "key"}, {"c", "f", "key"}, {"c", "e", "other"}, {"c", "ek", "ey"}} {
		hash := identityHash(keyspace.Ref{Cluster: logicalcluster.Name(c[0]), Name: c[1]}, []byte(c[2]))
		if key, _ := keyspace.Parse("/registry/example.com/cats/" + hash + "/cluster/name"); hashes[hash] || key.Origin != hash {
			t.Errorf("%v: the hash %s is another's too, or is no origin", c, hash)
		}
		hashes[hash] = true
	}
}
