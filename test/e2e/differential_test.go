package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/client-go/rest"

	"arbor.dev/arbor/test/framework"
)

// diffCase is one request, and the code that kube-apiserver answers it with. The code keeps a case honest: a mistake in
// it would otherwise be refused by both servers alike, and pass.
type diffCase struct {
	what    string
	code    int
	request diffRequest
}

// TestDifferential sends the same requests to a workspace and to the real kube-apiserver, and compares the answers and
// what is stored afterwards. Within a table, each case starts from what the earlier ones left.
//
// No controller manager runs beside kube-apiserver, so the cases keep clear of what controllers do later.
func TestDifferential(t *testing.T) {
	t.Parallel()
	kube, ws := framework.StartKubeAPIServer(t), framework.NewWorkspace(t)
	for _, user := range []framework.User{framework.Alice, framework.Bob} {
		ws.Grant(t, user)
	}
	newPair := func() diffPair { return diffPair{&diffServer{config: kube.Config}, &diffServer{config: ws.Config}} }
	newPair().run(t, []diffCase{{"the namespace of the tables", 201, diffNamespaces.create(diffNamespace, "")}})

	for _, table := range []struct {
		name  string
		cases []diffCase
	}{
		{"verbs", diffVerbCases()},
		{"metadata", diffMetadataCases()},
		{"apply", diffApplyCases()},
		{"namespaces", diffNamespaceCases()},
		{"configmaps", diffConfigMapCases()},
		{"secrets", diffSecretCases()},
		{"serviceaccounts", diffServiceAccountCases()},
		{"core events", diffCoreEventCases()},
		{"events", diffEventCases()},
		{"leases", diffLeaseCases()},
		{"roles", diffRoleCases()},
		{"bindings", diffBindingCases()},
		{"escalation", diffEscalationCases()},
		{"reviews", diffReviewCases()},
		{"tokens", diffTokenCases()},
		{"quotas", diffQuotaCases()},
		{"definitions", diffCRDCases()},
		{"custom objects", diffCustomCases()},
		{"webhooks", diffWebhookCases()},
		{"policies", diffPolicyCases()},
	} {
		t.Run(table.name, func(t *testing.T) { newPair().run(t, table.cases) })
	}
	t.Run("discovery", func(t *testing.T) { diffDiscovery(t, kube.Config(framework.Admin), ws.Config(framework.Admin)) })
}

type diffPair struct{ kube, arbor *diffServer }

func (p diffPair) run(t *testing.T, cases []diffCase) {
	t.Helper()
	for _, c := range cases {
		want, got := p.kube.exchange(t, c.request), p.arbor.exchange(t, c.request)
		if want.answer.Code != c.code {
			t.Errorf("%s: the case expects %d, but kube-apiserver says %d: %.600s", c.what, c.code, want.answer.Code, want.raw)
			continue
		}
		if c.request.intended != nil {
			c.request.intended(&want.answer)
		}
		if diff := cmp.Diff(want.answer, got.answer); diff != "" {
			t.Errorf("%s: the answer differs (-kube-apiserver +arbor):\n%s\nkube-apiserver: %.300s\narbor: %.300s", c.what, diff, want.raw, got.raw)
		} else if diff := cmp.Diff(want.stored, got.stored); diff != "" {
			t.Errorf("%s: the stored object differs (-kube-apiserver +arbor):\n%s", c.what, diff)
		}
	}
}

// diffServer remembers the object that was last read back, for $RV and $UID in the next request.
type diffServer struct {
	config func(framework.User) *rest.Config
	last   unstructured.Unstructured
}

type diffOutcome struct {
	answer, stored diffAnswer
	raw            string
}

func (s *diffServer) exchange(t *testing.T, r diffRequest) (outcome diffOutcome) {
	t.Helper()
	request := r.Request
	request.Body = strings.NewReplacer("$RV", s.last.GetResourceVersion(), "$UID", string(s.last.GetUID())).Replace(request.Body)
	response := framework.Do(t, s.config(r.user), request)
	if r.settled != "" {
		framework.Eventually(t, fmt.Sprintf("%s has %q", r.Path, r.settled), func() error {
			if strings.Contains(response.Body, r.settled) {
				return nil
			}
			last := response.Body
			response = framework.Do(t, s.config(r.user), request)
			return fmt.Errorf("it is %.600s", last)
		})
	}
	outcome.answer, outcome.raw = diffAnswerOf(t, response, r.ignored), response.Body
	if r.object != "" {
		stored := framework.Do(t, s.config(framework.Admin), framework.Request{Path: r.object})
		if outcome.stored = diffAnswerOf(t, stored, r.ignored); stored.Code == http.StatusOK {
			before := s.last.GetResourceVersion()
			s.last.Object = nil
			stored.Decode(t, &s.last.Object)
			outcome.stored.Untouched = r.ignored == nil && s.last.GetResourceVersion() == before
		}
	}
	return outcome
}

// diffAnswer is what must be the same on both servers. Messages are not: each server words its own.
type diffAnswer struct {
	Code     int
	Warnings int
	// Reason and Causes ("type field", sorted, each once) are those of a failure.
	Reason string
	Causes []string
	// Untouched says that a stored object has the version that was last read back.
	Untouched bool
	// Body is that of a success, without what differs by nature.
	Body map[string]any
}

func diffAnswerOf(t *testing.T, response framework.Response, ignored []string) diffAnswer {
	t.Helper()
	answer := diffAnswer{Code: response.Code, Warnings: len(response.Header.Values("Warning"))}
	if response.Code < http.StatusBadRequest {
		response.Decode(t, &answer.Body)
		for _, path := range ignored {
			unstructured.RemoveNestedField(answer.Body, strings.Split(path, ".")...)
		}
		diffNormalize(answer.Body)
		return answer
	}
	var status struct {
		Reason  string
		Details struct {
			Causes []struct{ Reason, Field string }
		}
	}
	// A path that is not served has an answer in plain text.
	if json.Unmarshal([]byte(response.Body), &status) == nil {
		answer.Reason = status.Reason
		for _, cause := range status.Details.Causes {
			answer.Causes = append(answer.Causes, cause.Reason+" "+cause.Field)
		}
		slices.Sort(answer.Causes)
		answer.Causes = slices.Compact(answer.Causes)
	}
	return answer
}

// diffNormalize replaces what differs by nature with a mark, so that it must still be there on both sides or neither.
func diffNormalize(value any) {
	switch value := value.(type) {
	case []any:
		for _, item := range value {
			diffNormalize(item)
		}
	case map[string]any:
		// With Arbor's own annotation the map is always there, which shows in managedFields too.
		diffRemove(value, "annotations", clusterAnnotation)
		diffRemove(value, "f:metadata", "f:annotations", "f:"+clusterAnnotation)
		diffRemove(value, "f:metadata", "f:annotations", ".")
		if columns, ok := value["columnDefinitions"].([]any); ok {
			diffNormalizeTable(columns, value["rows"])
		}
		for key, field := range value {
			switch key {
			case "uid", "resourceVersion", "continue", "time", "creationTimestamp", "deletionTimestamp", "lastTransitionTime":
				if text, ok := field.(string); ok && text != "" {
					value[key] = "set"
				}
			}
			diffNormalize(field)
		}
	}
}

// diffRemove removes a nested field, and the maps that are empty without it.
func diffRemove(fields map[string]any, path ...string) {
	if len(path) > 1 {
		inner, ok := fields[path[0]].(map[string]any)
		if !ok || len(inner) == 0 {
			return
		}
		if diffRemove(inner, path[1:]...); len(inner) > 0 {
			return
		}
	}
	delete(fields, path[0])
}

func diffNormalizeTable(columns []any, rows any) {
	for i, column := range columns {
		column := column.(map[string]any)
		delete(column, "description")
		if name := column["name"]; name == "Age" || name == "Created At" {
			rows, _ := rows.([]any)
			for _, row := range rows {
				row.(map[string]any)["cells"].([]any)[i] = "a time"
			}
		}
	}
}
