package e2e

import (
	"compress/gzip"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/test/framework"
)

// The server keeps the objects of lists that it has just served. No later list may show it.
func TestRepeatedListsShowEveryChange(t *testing.T) {
	t.Parallel()
	const names, steps = 40, 150
	parent, random := framework.NewWorkspace(t), rand.New(rand.NewPCG(1, 2))
	workspaces := []*framework.Workspace{parent.NewChild(t, "a"), parent.NewChild(t, "a1")}
	models := []map[string]corev1.ConfigMap{{}, {}}
	change := func(in int, name string) {
		client, obj := configMapsIn(workspaces[in], framework.Admin), markedConfigMap(name, fmt.Sprint(random.Int()))
		obj.Labels = map[string]string{"side": fmt.Sprint(random.IntN(2))}
		var err error
		switch _, exists := models[in][name]; {
		case !exists:
			obj, err = client.Create(t.Context(), obj, metav1.CreateOptions{})
		case random.IntN(4) > 0:
			obj, err = client.Update(t.Context(), obj, metav1.UpdateOptions{})
		default:
			framework.NoError(t, client.Delete(t.Context(), name, metav1.DeleteOptions{}), "delete %s", name)
			delete(models[in], name)
			return
		}
		framework.NoError(t, err, "write %s", name)
		models[in][name] = *obj
	}
	for i := range 2 * names {
		change(i%2, fmt.Sprint("c", i/2))
	}
	for step := range steps {
		in := random.IntN(2)
		for range random.IntN(3) {
			change(in, fmt.Sprint("c", random.IntN(names)))
		}
		options := []metav1.ListOptions{{}, {Limit: 500}, {Limit: 25}, {LabelSelector: "side=1"}, {ResourceVersion: "0"}}[random.IntN(5)]
		var got, want []corev1.ConfigMap
		for _, name := range slices.Sorted(maps.Keys(models[in])) {
			if obj := models[in][name]; options.LabelSelector == "" || obj.Labels["side"] == "1" {
				want = append(want, obj)
			}
		}
		for more := true; more; more = options.Continue != "" {
			page, err := configMapsIn(workspaces[in], framework.Admin).List(t.Context(), options)
			framework.NoError(t, err, "list")
			if options.Limit > 0 && int64(len(page.Items)) > options.Limit {
				t.Fatalf("a page of %d has %d items", options.Limit, len(page.Items))
			}
			got, options.Continue = append(got, page.Items...), page.Continue
		}
		got = slices.DeleteFunc(got, func(obj corev1.ConfigMap) bool { return obj.Name == "kube-root-ca.crt" })
		framework.WantEqual(t, fmt.Sprintf("step %d, with %+v", step, options), got, want)
	}
}

func TestOnlyLongListsAreCompressed(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	for i := range 5 {
		putConfigMap(t, ws, fmt.Sprint("c", i), strings.Repeat("x", 60<<10))
	}
	for _, c := range []struct {
		limit             int
		accepted, encoded string
	}{{1, "gzip", ""}, {5, "gzip", "gzip"}, {5, "identity", ""}} {
		resp := ws.Do(t, framework.Admin, framework.Request{
			Path: fmt.Sprint("/api/v1/namespaces/default/configmaps?limit=", c.limit), Header: http.Header{"Accept-Encoding": {c.accepted}},
		}).WantCode(t, http.StatusOK)
		framework.WantEqual(t, fmt.Sprintf("the encoding for %+v", c), resp.Header.Get("Content-Encoding"), c.encoded)
		body := []byte(resp.Body)
		if c.encoded != "" {
			unzipped, err := gzip.NewReader(strings.NewReader(resp.Body))
			framework.NoError(t, err, "open the body")
			body, err = io.ReadAll(unzipped)
			framework.NoError(t, err, "decompress the body")
		}
		var list corev1.ConfigMapList
		framework.NoError(t, json.Unmarshal(body, &list), "decode the list")
		framework.WantEqual(t, "items", len(list.Items), c.limit)
	}
}
