package tenant

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"k8s.io/apiserver/pkg/endpoints/request"

	"arbor.dev/arbor/staging/multicluster"
)

func TestListsAcrossWorkspacesTakeFromTheBudget(t *testing.T) {
	for query, want := range map[string]int64{"": listBudget / wildcardLists, "limit=1": largestObject, "limit=1&labelSelector=a": listBudget / wildcardLists} {
		req := httptest.NewRequestWithContext(multicluster.WithWildcard(t.Context()), http.MethodGet, "/?"+query, nil)
		if got := new(Usage).listBytes(req, &request.RequestInfo{Verb: "list"}); got != want {
			t.Errorf("a list with %q takes %d bytes, want %d", query, got, want)
		}
	}
}
