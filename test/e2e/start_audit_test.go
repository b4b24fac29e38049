package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	auditv1 "k8s.io/apiserver/pkg/apis/audit/v1"

	"arbor.dev/arbor/pkg/authn/authntest"
	"arbor.dev/arbor/test/framework"
)

func TestAuditEventsNameTheWorkspace(t *testing.T) {
	t.Parallel()
	policy := authntest.WriteFile(t, []byte(`apiVersion: audit.k8s.io/v1
kind: Policy
omitStages: [RequestReceived]
rules:
- level: Metadata
  resources: [{group: "", resources: [configmaps]}]
`))
	logFile := filepath.Join(t.TempDir(), "audit.log")
	server := framework.StartServer(t, framework.Flags("--audit-policy-file="+policy, "--audit-log-path="+logFile))
	ws := server.NewWorkspace(t)

	type record struct {
		User, Workspace, Cluster string
		Code                     int32
	}
	want := map[string]record{}
	get := func(name string, where *framework.Workspace, user framework.User, expected record) {
		path := "/api/v1/namespaces/default/configmaps/" + name
		where.Do(t, user, framework.Request{Path: path}).WantCode(t, int(expected.Code))
		expected.User = user.Name
		want[name] = expected
	}
	get("by-path", ws, framework.Admin, record{Workspace: ws.Path, Cluster: ws.ID, Code: http.StatusNotFound})
	get("by-id", ws.ByID(), framework.Admin, record{Workspace: ws.Path, Cluster: ws.ID, Code: http.StatusNotFound})
	get("denied", ws, framework.Dave, record{Workspace: ws.Path, Cluster: ws.ID, Code: http.StatusForbidden})
	get("no-workspace", server.At("root:absent"), framework.Dave, record{Workspace: "root:absent", Code: http.StatusForbidden})
	get("bad-token", ws, framework.User{Token: "wrong"}, record{Workspace: ws.Path, Code: http.StatusUnauthorized})

	// An event is written after its response.
	got := map[string]record{}
	framework.Eventually(t, "every request is in the audit log", func() error {
		log, err := os.ReadFile(logFile)
		if err != nil {
			return err
		}
		for line := range strings.Lines(string(log)) {
			var event auditv1.Event
			if err := json.Unmarshal([]byte(line), &event); err != nil {
				return err
			}
			if _, mine := want[event.ObjectRef.Name]; mine {
				got[event.ObjectRef.Name] = record{
					User:      event.User.Username,
					Workspace: event.Annotations["tenancy.kcp.io/workspace"],
					Cluster:   event.Annotations["kcp.io/cluster"],
					Code:      event.ResponseStatus.Code,
				}
			}
		}
		if len(got) < len(want) {
			return fmt.Errorf("it has %v", got)
		}
		return nil
	})
	framework.WantEqual(t, "the audit events", got, want)
}
