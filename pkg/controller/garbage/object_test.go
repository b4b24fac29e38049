package garbage

import (
	"bytes"
	"strconv"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/runtime/serializer/json"
	"k8s.io/apimachinery/pkg/runtime/serializer/protobuf"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/utils/ptr"

	"arbor.dev/arbor/pkg/apiset"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/pkg/tree"
)

var (
	configMaps = keyspace.Location{GroupResource: schema.GroupResource{Resource: "configmaps"}}
	encoders   = map[string]runtime.Encoder{
		"protobuf": protobuf.NewSerializer(nil, nil),
		"JSON":     json.NewSerializerWithOptions(nil, nil, nil, json.SerializerOptions{}),
	}
)

func encode(t *testing.T, encoder runtime.Encoder, meta metav1.ObjectMeta) []byte {
	t.Helper()
	var data bytes.Buffer
	if err := encoder.Encode(&corev1.ConfigMap{ObjectMeta: meta, Data: map[string]string{"text": `{"ownerReferences": []}`}}, &data); err != nil {
		t.Fatal(err)
	}
	return data.Bytes()
}

func TestIsPlain(t *testing.T) {
	for format, encoder := range encoders {
		for _, c := range []struct {
			meta metav1.ObjectMeta
			want bool
		}{
			{metav1.ObjectMeta{Name: "plain", Generation: 3, Finalizers: []string{"orphan"}}, true},
			{metav1.ObjectMeta{Name: "owned", OwnerReferences: []metav1.OwnerReference{{UID: "a"}}}, false},
			{metav1.ObjectMeta{Name: "deleting", DeletionTimestamp: ptr.To(metav1.Now())}, false},
		} {
			data := encode(t, encoder, c.meta)
			if got := isPlain(data); got != c.want {
				t.Errorf("%s, %s: isPlain is %t", format, c.meta.Name, got)
			}
			if allocations := testing.AllocsPerRun(10, func() { isPlain(data) }); allocations > 0 {
				t.Errorf("%s, %s: isPlain allocates %v times", format, c.meta.Name, allocations)
			}
			for length := range data {
				isPlain(data[:length]) // must not panic
			}
		}
	}
}

func TestPlainObjectsCauseNoWork(t *testing.T) {
	c := &collector{Config: Config{Backend: &store.Backend{}, Tree: &tree.Tree{}}, index: newIndex(indexBytes)}
	c.index.finishSurvey()
	key := keyspace.Key{Location: configMaps, Ref: keyspace.Ref{Cluster: "system:test", Namespace: "default", Name: "a"}}
	tasks := func(previous, value []byte) (count int) {
		c.onChange(t.Context(), feed.Change{Key: key, Previous: previous, Value: value}, func(task) { count++ })
		return count
	}
	plain := encode(t, encoders["protobuf"], metav1.ObjectMeta{UID: "plain"})
	owner := encode(t, encoders["protobuf"], metav1.ObjectMeta{UID: "owner"})
	owned := encode(t, encoders["protobuf"], metav1.ObjectMeta{UID: "owned", OwnerReferences: []metav1.OwnerReference{{UID: "owner"}}})
	check := func(what string, got, want int) {
		t.Helper()
		if got != want {
			t.Errorf("%s: %d tasks, want %d", what, got, want)
		}
	}

	check("a plain object's life", tasks(nil, plain)+tasks(plain, plain)+tasks(plain, nil), 0)
	check("a new dependent", tasks(nil, owned), 1)
	check("a dependent's update", tasks(owned, owned), 0)
	check("a deletion before the workspace is indexed", tasks(plain, nil), 1)
	if _, err := c.index.family(t.Context(), key.Cluster, "", scanOf(dependent(key.Cluster, "a", "owner"))); err != nil {
		t.Fatal(err)
	}
	check("a plain object's deletion", tasks(plain, nil), 0)
	check("an owner's deletion", tasks(owner, nil), 1)

	crowd := make([]metav1.OwnerReference, 50_000)
	for i := range crowd {
		crowd[i] = metav1.OwnerReference{UID: types.UID(strconv.Itoa(i)), BlockOwnerDeletion: ptr.To(true)}
	}
	c.index.distrust(key.Cluster)
	check("dropping one of very many blocked owners", tasks(
		encode(t, encoders["protobuf"], metav1.ObjectMeta{OwnerReferences: crowd}),
		encode(t, encoders["protobuf"], metav1.ObjectMeta{OwnerReferences: crowd[1:]})), 2)

	for _, resource := range []schema.GroupResource{logicalClusters, shards} {
		key.GroupResource = resource
		check("owners on "+resource.Resource, tasks(nil, owned), 0)
	}
}

func TestLocate(t *testing.T) {
	resources := []apiset.Resource{
		{Location: configMaps, Kind: "ConfigMap", Namespaced: true},
		{Location: keyspace.Location{GroupResource: namespaces}, Kind: "Namespace"},
	}
	for _, c := range []struct{ namespace, apiVersion, kind, name, want string }{
		{"team", "v1", "ConfigMap", "a", "/registry/core/configmaps/here/team/a"},
		{"team", "v1", "Namespace", "a", "/registry/core/namespaces/here/a"},
		{"", "v1", "ConfigMap", "a", ""},
		{"team", "example.com/v1", "ConfigMap", "a", ""},
		{"team", "v1", "Namespace", "../there/a", ""},
		{"team", "a/b/c", "ConfigMap", "a", ""},
	} {
		from := keyspace.Key{Ref: keyspace.Ref{Cluster: "here", Namespace: c.namespace}}
		key, ok := locate(resources, from, metav1.OwnerReference{APIVersion: c.apiVersion, Kind: c.kind, Name: c.name})
		if ok != (c.want != "") || (ok && key.String() != c.want) {
			t.Errorf("%+v: got %s, %t", c, key, ok)
		}
	}
}
