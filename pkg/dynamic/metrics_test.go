package dynamic

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"k8s.io/apiserver/pkg/endpoints/metrics"
	"k8s.io/apiserver/pkg/endpoints/request"
	"k8s.io/component-base/metrics/legacyregistry"
)

func TestRequestsThatAreCutOffLeaveNoNamesInMetrics(t *testing.T) {
	const name = "a-tenants-choice"
	LimitMetricLabels(nil)
	metrics.Register()
	req := httptest.NewRequest(http.MethodGet, "/", nil)
	for _, info := range []*request.RequestInfo{
		{IsResourceRequest: true, APIGroup: name, APIVersion: name, Resource: name, Subresource: name},
		{Path: "/" + name},
	} {
		metrics.RecordRequestTermination(req, info, metrics.APIServerComponent, http.StatusGatewayTimeout)
		metrics.RecordRequestAbort(req, info)
	}
	page := httptest.NewRecorder()
	legacyregistry.Handler().ServeHTTP(page, req)
	if !strings.Contains(page.Body.String(), "apiserver_request_terminations_total{") {
		t.Fatal("the requests were not counted")
	}
	for line := range strings.Lines(page.Body.String()) {
		if strings.Contains(line, name) {
			t.Error(line)
		}
	}
}
