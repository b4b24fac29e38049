package keyspace

import (
	"strings"
	"testing"

	"k8s.io/apimachinery/pkg/runtime/schema"
)

func at(group, resource, origin string) Location {
	return Location{GroupResource: schema.GroupResource{Group: group, Resource: resource}, Origin: origin}
}

// These keys are the stored format: changing one takes a migration.
func TestLayout(t *testing.T) {
	hash := strings.Repeat("ab", 32)
	for raw, key := range map[string]Key{
		"/registry/core/configmaps/root/default/a":                              {at("", "configmaps", ""), Ref{"root", "default", "a"}},
		"/registry/core/namespaces/system:admin/default":                        {at("", "namespaces", ""), Ref{"system:admin", "", "default"}},
		"/registry/rbac.authorization.k8s.io/clusterroles/0123456789abcdef/a:b": {at("rbac.authorization.k8s.io", "clusterroles", ""), Ref{"0123456789abcdef", "", "a:b"}},
		"/registry/example.com/widgets/customresources/root/ns/a":               {at("example.com", "widgets", CustomResources), Ref{"root", "ns", "a"}},
		"/registry/example.com/widgets/" + hash + "/root/a":                     {at("example.com", "widgets", hash), Ref{"root", "", "a"}},
		"/registry/copy:core/configmaps/root/default/a":                         {at("", "configmaps", "").Copy(), Ref{"root", "default", "a"}},
	} {
		if got := key.String(); got != raw {
			t.Errorf("%+v is stored at %s, want %s", key, got, raw)
		}
		if got, ok := Parse(raw); !ok || got != key {
			t.Errorf("Parse(%s) = %+v, %v; want %+v", raw, got, ok, key)
		}
	}
}

func TestParseRefusesOtherKeys(t *testing.T) {
	for _, raw := range []string{
		"", "/arbor/format", "compact_rev_key", "/registry/", "/registry/core/configmaps", "/registry/core/configmaps/root",
		"/registry/core/configmaps/root/", "/registry/core/configmaps//default/a", "/registry/core/configmaps/root/default/a/b",
		"/registry/example.com/widgets/customresources/root",
	} {
		if key, ok := Parse(raw); ok {
			t.Errorf("Parse(%q) = %+v", raw, key)
		}
	}
}

func TestOriginalUndoesCopy(t *testing.T) {
	for _, l := range []Location{at("", "secrets", ""), at("tenancy.kcp.io", "workspacetypes", "")} {
		if l.IsCopy() || !l.Copy().IsCopy() || l.Copy().Original() != l || l.Original() != l {
			t.Errorf("%v has the copy %v, whose original is %v", l, l.Copy(), l.Copy().Original())
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("/registry/core/configmaps/root/default/a")
	f.Add("/registry/example.com/widgets/customresources/root/a")
	f.Fuzz(func(t *testing.T, raw string) {
		key, ok := Parse(raw)
		if ok && (key.String() != raw || !strings.HasPrefix(raw, key.PrefixIn(key.Cluster, ""))) {
			t.Errorf("%q parses as %+v, which is stored at %q", raw, key, key.String())
		}
	})
}
