package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/sets"
	"k8s.io/client-go/rest"

	"arbor.dev/arbor/test/framework"
)

// quotaVerdict is an answer without its prose.
type quotaVerdict struct {
	Code     int
	Causes   []string
	Spec     any
	Warnings int
}

func quotaVerdictOf(t *testing.T, config *rest.Config, req framework.Request) quotaVerdict {
	t.Helper()
	resp := framework.Do(t, config, req)
	var body struct {
		Spec    any
		Details metav1.StatusDetails
	}
	framework.NoError(t, json.Unmarshal([]byte(resp.Body), &body), "decode %s", resp.Body)
	causes := sets.New[string]()
	for _, cause := range body.Details.Causes {
		causes.Insert(fmt.Sprint(cause.Type, " ", cause.Field))
	}
	return quotaVerdict{Code: resp.Code, Causes: sets.List(causes), Spec: body.Spec, Warnings: len(resp.Header.Values("Warning"))}
}

func TestQuotaIsValidatedAsInKubernetes(t *testing.T) {
	t.Parallel()
	const path = "/api/v1/namespaces/default/resourcequotas"
	arbor, kube := framework.NewWorkspace(t).Config(framework.Admin), framework.StartKubeAPIServer(t).Config(framework.Admin)
	selector := func(expressions string) string {
		return `{"hard": {"pods": "1"}, "scopeSelector": {"matchExpressions": [` + expressions + `]}}`
	}
	var requests []framework.Request
	for i, spec := range []string{
		`{"hard": {"pods": "1"}, "scopes": ["BestEffort"]}`,
		`{}`,
		`{"hard": {"secrets": "2", "count/gizmos.example.com": "1k", "cpu": "0.0001", "hugepages-2Mi": "1Gi", "requests.example.com/gpu": "0.5"}}`,
		`{"hard": {"gizmos": "1", "storage": "1", "a b/c": "1"}}`,
		`{"hard": {"secrets": "-1", "configmaps": "1.5", "count/secrets": "0.5"}}`,
		`{"hard": {"requests.cpu": "2", "limits.cpu": "1", "memory": "2", "limits.memory": "1"}}`,
		`{"scopes": ["Unknown"]}`,
		`{"scopes": ["Terminating", "NotTerminating"]}`,
		`{"hard": {"cpu": "1"}, "scopes": ["BestEffort"]}`,
		`{"hard": {"secrets": "1"}, "scopes": ["PriorityClass"]}`,
		`{"hard": {"requests.storage": "1"}, "scopes": ["VolumeAttributesClass"]}`,
		selector(`{"scopeName": "PriorityClass", "operator": "In", "values": ["high"]}`),
		selector(`{"scopeName": "PriorityClass", "operator": "In"}`),
		selector(`{"scopeName": "PriorityClass", "operator": "Exists", "values": ["high"]}`),
		selector(`{"scopeName": "PriorityClass", "operator": "Near"}`),
		selector(`{"scopeName": "BestEffort", "operator": "DoesNotExist"}`),
		selector(`{"scopeName": "Unknown", "operator": "Exists"}`),
		selector(`{"scopeName": "VolumeAttributesClass", "operator": "Exists"}`),
		selector(`{"scopeName": "BestEffort", "operator": "Exists"}, {"scopeName": "NotBestEffort", "operator": "Exists"}`),
	} {
		requests = append(requests, framework.Request{Method: http.MethodPost, Path: path, Body: fmt.Sprintf(`{"metadata": {"name": "q%d"}, "spec": %s}`, i, spec)})
	}
	merge := http.Header{"Content-Type": {"application/merge-patch+json"}}
	requests = append(requests,
		framework.Request{Method: http.MethodPatch, Header: merge, Path: path + "/q0", Body: `{"spec": {"scopes": ["Terminating"]}}`},
		framework.Request{Method: http.MethodPatch, Header: merge, Path: path + "/q0", Body: `{"spec": {"hard": {"pods": "2"}}}`},
		framework.Request{Method: http.MethodPatch, Header: merge, Path: path + "/q0/status", Body: `{"status": {"used": {"pods": "-1"}}}`},
		framework.Request{Method: http.MethodDelete, Path: path + "/q0"},
	)
	for _, req := range requests {
		framework.WantEqual(t, req.Method+" "+req.Body, quotaVerdictOf(t, arbor, req), quotaVerdictOf(t, kube, req))
	}
}
