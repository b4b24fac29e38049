package client

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/kcp-dev/logicalcluster/v3"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/client-go/rest"
)

func TestJoinAndSplitURL(t *testing.T) {
	for _, tc := range []struct{ address, path, base, want string }{
		{"https://h", "root", "https://h", "https://h/clusters/root"},
		{"h:6443/", "root:a", "h:6443", "h:6443/clusters/root:a"},
		{"https://h/clusters/root:a/", "root:b", "https://h", "https://h/clusters/root:b"},
		{"https://h/proxy/clusters/root", "*", "https://h/proxy", "https://h/proxy/clusters/*"},
		{"https://clusters/proxy", "root", "https://clusters/proxy", "https://clusters/proxy/clusters/root"},
		{"https://h/services/apiexport/id/clusters", "x", "https://h/services/apiexport/id/clusters", "https://h/services/apiexport/id/clusters/clusters/x"},
		{"https://h/services/initializingworkspaces/root:t/clusters/*", "x", "https://h/services/initializingworkspaces/root:t", "https://h/services/initializingworkspaces/root:t/clusters/x"},
		{"https://h", "user:a#b?c%", "https://h", "https://h/clusters/user:a%23b%3Fc%25"},
	} {
		got, err := JoinURL(tc.address, logicalcluster.NewPath(tc.path))
		if err != nil || got != tc.want {
			t.Errorf("JoinURL(%q, %q) = %q, %v; want %q", tc.address, tc.path, got, err, tc.want)
		}
		if base, path := SplitURL(tc.want); base != tc.base || path.String() != tc.path {
			t.Errorf("SplitURL(%q) = %q, %q; want %q, %q", tc.want, base, path, tc.base, tc.path)
		}
	}
}

// recorded returns a client whose address ends in suffix, and the requests that it sends.
func recorded(t *testing.T, suffix string) (*Client, <-chan string) {
	t.Helper()
	requests := make(chan string, 10)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		requests <- r.URL.Path + " " + r.Header.Get("Accept")
		w.Header().Set("Content-Type", runtime.ContentTypeJSON)
		_, _ = fmt.Fprint(w, "{}")
	}))
	t.Cleanup(server.Close)
	c, err := New(&rest.Config{Host: server.URL + suffix, ContentConfig: rest.ContentConfig{ContentType: runtime.ContentTypeProtobuf}})
	if err != nil {
		t.Fatal(err)
	}
	return c, requests
}

func list[T, L runtime.Object](t *testing.T, r Resource[T, L]) {
	t.Helper()
	if _, err := r.List(t.Context(), metav1.ListOptions{}); err != nil {
		t.Fatal(err)
	}
}

func TestRequestPaths(t *testing.T) {
	for _, tc := range []struct{ suffix, path, want string }{
		{"", "root:a", "/clusters/root:a"},
		{"/clusters/root", "user:a#b", "/clusters/user:a#b"},
		{"/services/initializingworkspaces/root:t", "*", "/services/initializingworkspaces/root:t/clusters/*"},
	} {
		c, requests := recorded(t, tc.suffix)
		cluster := c.Cluster(logicalcluster.NewPath(tc.path))
		list(t, cluster.Workspaces())
		list(t, cluster.WorkspaceTypes())
		list(t, cluster.LogicalClusters())
		list(t, cluster.Shards())
		list(t, cluster.Partitions())
		list(t, cluster.PartitionSets())
		for _, resource := range []string{
			"tenancy.kcp.io/v1alpha1/workspaces", "tenancy.kcp.io/v1alpha1/workspacetypes",
			"core.kcp.io/v1alpha1/logicalclusters", "core.kcp.io/v1alpha1/shards",
			"topology.kcp.io/v1alpha1/partitions", "topology.kcp.io/v1alpha1/partitionsets",
		} {
			if got, want := <-requests, tc.want+"/apis/"+resource+" application/json"; got != want {
				t.Errorf("sent %q, want %q", got, want)
			}
		}
	}
}

func TestPathCannotLeadElsewhere(t *testing.T) {
	c, requests := recorded(t, "/clusters/root")
	for _, path := range []string{"", ".", "..", "a/../root", "a/api"} {
		_, err := c.Cluster(logicalcluster.NewPath(path)).Workspaces().List(t.Context(), metav1.ListOptions{})
		if err == nil || !strings.Contains(err.Error(), "is not a workspace path") {
			t.Errorf("list in %q: %v", path, err)
		}
		if _, err := ConfigFor(&rest.Config{}, logicalcluster.NewPath(path)); err == nil {
			t.Errorf("ConfigFor accepted %q", path)
		}
	}
	if len(requests) != 0 {
		t.Errorf("sent %s", <-requests)
	}
}
