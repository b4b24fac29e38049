package store

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"go.etcd.io/etcd/client/v3/kubernetes"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer/protobuf"
	"k8s.io/apiserver/pkg/endpoints/request"

	"arbor.dev/arbor/pkg/keyspace"
)

type fullDisk struct{}

func (fullDisk) CheckRoom() error       { return errors.New("the disk is full") }
func (fullDisk) CheckRewrite(int) error { return errors.New("the disk is full") }

func TestFullStoreTakesOnlyWhatAdvancesADeletion(t *testing.T) {
	const (
		live, deleted = ``, `"deletionTimestamp":"2020-01-01T00:00:00Z",`
		large         = 100 << 10
		configMap     = "core/configmaps/a/ns"
	)
	object := func(state, finalizers string, size int) string {
		return fmt.Sprintf(`{"metadata":{%s"finalizers":[%s]},"data":%q}`, state, finalizers, strings.Repeat("x", size))
	}
	cluster := func(terminators string) string {
		return fmt.Sprintf(`{"metadata":{%s"name":%q},"status":{"terminators":[%s]}}`, deleted, strings.Repeat("x", large), terminators)
	}
	namespace := func(finalizers ...corev1.FinalizerName) string {
		return string(must(runtime.Encode(protobuf.NewSerializer(nil, nil), &corev1.Namespace{
			ObjectMeta: metav1.ObjectMeta{Name: strings.Repeat("x", large), DeletionTimestamp: new(metav1.Now())},
			Spec:       corev1.NamespaceSpec{Finalizers: finalizers},
		})))
	}
	backend, _ := start(t)
	backend.LimitBy(fullDisk{})
	for name, c := range map[string]struct {
		verb, prefix, old, next string
		stale, refused          bool
	}{
		"first-delete":       {verb: "delete", prefix: configMap, old: object(live, `"a"`, large), next: object(deleted, `"a","orphan"`, large)},
		"overtaken-delete":   {verb: "delete", prefix: configMap, old: object(deleted, `"a"`, large), next: object(deleted, `"a"`, large), stale: true},
		"other-policy":       {verb: "delete", prefix: configMap, old: object(deleted, `"foregroundDeletion"`, large), next: object(deleted, `"orphan"`, large), refused: true},
		"policy-for-all":     {verb: "deletecollection", prefix: configMap, old: object(deleted, `"a"`, large), next: object(deleted, `"a","orphan"`, large), refused: true},
		"fewer-finalizers":   {verb: "update", prefix: configMap, old: object(deleted, `"a","b"`, large), next: object(deleted, `"a"`, large+1000)},
		"fewer-but-larger":   {verb: "update", prefix: configMap, old: object(deleted, `"a","b"`, large), next: object(deleted, `"a"`, 2*large), refused: true},
		"fewer-but-live":     {verb: "update", prefix: configMap, old: object(live, `"a","b"`, large), next: object(live, `"a"`, large), refused: true},
		"rewrite":            {verb: "patch", prefix: configMap, old: object(deleted, `"a"`, large), next: object(deleted, `"a"`, large-1), refused: true},
		"small-report":       {verb: "patch", prefix: configMap, old: object(deleted, `"a"`, 1), next: object(deleted, `"a"`, 1000)},
		"small-to-large":     {verb: "patch", prefix: configMap, old: object(deleted, `"a"`, 1), next: object(deleted, `"a"`, large), refused: true},
		"servers-own":        {prefix: configMap, old: object(deleted, `"a"`, 1), next: object(deleted, `"a"`, large)},
		"namespace-finalize": {verb: "update", prefix: "core/namespaces/a", old: namespace("a", "b"), next: namespace("a")},
		"namespace-rewrite":  {verb: "update", prefix: "core/namespaces/a", old: namespace("a"), next: namespace("b"), refused: true},
		"fewer-terminators":  {verb: "patch", prefix: "core.kcp.io/logicalclusters/a", old: cluster(`"a"`), next: cluster(``)},
	} {
		ctx := request.WithRequestInfo(t.Context(), &request.RequestInfo{Verb: c.verb})
		key := keyspace.Root + "/" + c.prefix + "/" + name
		revision := must(backend.client.Put(ctx, key, c.old)).Header.Revision
		if c.stale {
			revision--
		}
		resp, err := backend.client.Kubernetes.OptimisticPut(ctx, key, []byte(c.next), revision, kubernetes.PutOptions{})
		if refused := apierrors.ReasonForError(err) == "InsufficientStorage"; refused != c.refused || resp.Succeeded != (!c.refused && !c.stale) {
			t.Errorf("%s: stored: %v, error: %v", name, resp.Succeeded, err)
		}
	}
}
