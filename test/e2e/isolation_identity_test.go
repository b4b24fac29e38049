package e2e

import (
	"encoding/hex"
	"net/http"
	"strings"
	"testing"

	rbacv1 "k8s.io/api/rbac/v1"

	"arbor.dev/arbor/test/framework"
)

// impersonating returns req as made in the name of another user.
func impersonating(req framework.Request, user string, groups ...string) framework.Request {
	req.Header = http.Header{"Impersonate-User": {user}, "Impersonate-Group": groups}
	return req
}

func TestImpersonationHoldsInOneWorkspace(t *testing.T) {
	t.Parallel()
	own, other := newWorkspaceOf(t, framework.Alice), framework.NewWorkspace(t)
	own.Grant(t, framework.Bob, "view")
	other.Grant(t, framework.Bob, "cluster-admin")
	other.Grant(t, framework.Alice)
	asBob := impersonating(framework.Request{Path: configMapsPath}, "bob")

	// Straight after a success, when a cached decision would still be fresh.
	for range 3 {
		own.Do(t, framework.Alice, asBob).WantCode(t, http.StatusOK)
		other.Do(t, framework.Alice, asBob).WantStatus(t, http.StatusForbidden)
		other.ByID().Do(t, framework.Alice, asBob).WantStatus(t, http.StatusForbidden)
	}
	secrets := impersonating(framework.Request{Path: "/api/v1/secrets"}, "bob")
	own.Do(t, framework.Alice, secrets).WantStatus(t, http.StatusForbidden, `"bob"`)
}

func TestImpersonationGainsNoPrivilegedGroup(t *testing.T) {
	t.Parallel()
	own := newWorkspaceOf(t, framework.Alice)
	list := framework.Request{Path: configMapsPath}
	own.Bind(t, framework.GroupSubject("auditors"), "cluster-admin")
	own.Do(t, framework.Alice, impersonating(list, "anyone", "auditors")).WantCode(t, http.StatusOK)

	for _, group := range []string{"system:masters", "system:kcp:admin"} {
		own.Do(t, framework.Alice, impersonating(list, "anyone", group)).WantStatus(t, http.StatusForbidden, group)
		own.Do(t, framework.Alice, impersonating(list, "anyone", "auditors", group)).WantStatus(t, http.StatusForbidden, group)
	}
	// The admins' names bring none of their groups, and kcp-admin cannot climb either.
	for _, name := range []string{"kcp-admin", "shard-admin", "system:apiserver"} {
		own.Do(t, framework.Alice, impersonating(list, name)).WantStatus(t, http.StatusForbidden)
	}
	for _, ws := range []*framework.Workspace{own, own.Server.Root(), own.Server.At("system:admin"), own.Server.At("*")} {
		ws.Do(t, framework.Admin, impersonating(list, "anyone", "system:masters")).WantStatus(t, http.StatusForbidden)
	}
}

func TestImpersonationDoesNotCarryIntoTheUseCheck(t *testing.T) {
	t.Parallel()
	own, catalog := newWorkspaceOf(t, framework.Alice), framework.NewWorkspace(t)
	gold := defineType(t, catalog, "gold", typeSpec{})
	defineType(t, own, "local", typeSpec{})
	catalog.GrantRules(t, framework.Bob, framework.Rule("tenancy.kcp.io", "workspacetypes", "use"))
	own.Grant(t, framework.Bob, "cluster-admin")
	own.NewChild(t, "by-bob", framework.By(framework.Bob), gold)

	create := func(path, workspaceType string) framework.Response {
		body := `{"metadata": {"name": "` + workspaceType + `"}, "spec": {"type": {"path": "` + path + `", "name": "` + workspaceType + `"}}}`
		return own.Do(t, framework.Alice, impersonating(framework.Request{Method: http.MethodPost, Path: workspacesPath, Body: body}, "bob"))
	}
	create(catalog.Path, "gold").WantStatus(t, http.StatusForbidden, "use", "gold")
	create(own.Path, "local").WantCode(t, http.StatusCreated)
}

func TestTenantsRBACDoesNotReachTheShardsEndpoints(t *testing.T) {
	t.Parallel()
	own := newWorkspaceOf(t, framework.Alice)
	server := own.Server
	own.GrantRules(t, framework.Alice, rbacv1.PolicyRule{Verbs: []string{"*"}, NonResourceURLs: []string{"*", "/metrics", "/debug/*"}})

	for _, path := range []string{"/metrics", "/metrics/slis", "/debug/pprof/", "/debug/pprof/goroutine", "/debug/pprof/heap"} {
		req := framework.Request{Path: path}
		server.Do(t, framework.ShardAdmin, req).WantCode(t, http.StatusOK)

		server.Do(t, framework.Alice, req).WantStatus(t, http.StatusForbidden)
		for _, ws := range []*framework.Workspace{own, own.ByID(), server.Root()} {
			ws.Do(t, framework.Alice, req).WantStatus(t, http.StatusForbidden)
			ws.Do(t, framework.Alice, impersonating(req, "anyone", "system:monitoring")).WantStatus(t, http.StatusForbidden)
		}
		// Nor by a spelling that one layer cleans up and another does not.
		for _, spelling := range []string{"/" + path, "/api/.." + path, "/%2e" + path, "/%" + hex.EncodeToString([]byte(path[1:2])) + path[2:]} {
			if resp := own.Do(t, framework.Alice, framework.Request{Path: spelling}); resp.Code == http.StatusOK {
				t.Errorf("GET %s answers 200: %.200q", spelling, resp.Body)
			}
		}
	}
	own.Do(t, framework.Alice, framework.Request{Method: http.MethodPut, Path: "/debug/flags/v", Body: "0"}).WantStatus(t, http.StatusForbidden)
}

func TestGrantInRootReachesMetrics(t *testing.T) {
	t.Parallel()
	server, user := framework.Shared(t), framework.NewUser(t)
	metrics := framework.Request{Path: "/metrics"}
	server.Do(t, user, metrics).WantStatus(t, http.StatusForbidden)

	server.Root().GrantRules(t, user, rbacv1.PolicyRule{Verbs: []string{"get"}, NonResourceURLs: []string{"/metrics"}})
	framework.WantContains(t, server.Do(t, user, metrics).WantCode(t, http.StatusOK).Body, "go_goroutines")
	server.Do(t, user, framework.Request{Path: "/debug/pprof/heap"}).WantStatus(t, http.StatusForbidden)
}

func TestMetricsNameNothingOfATenants(t *testing.T) {
	t.Parallel()
	own, chosen := newWorkspaceOf(t, framework.Alice), framework.UniqueName(t)
	putConfigMap(t, own, chosen, "x")
	for _, path := range []string{"/apis/" + chosen + "/v1/things", "/api/v1/" + chosen, configMapsPath + "/x/" + chosen, "/" + chosen} {
		wantGet(t, own, framework.Alice, path, http.StatusNotFound)
	}
	wantGet(t, own, framework.Bob, "/apis/"+chosen+"/v1/"+chosen, http.StatusForbidden)
	metrics := own.Server.Do(t, framework.ShardAdmin, framework.Request{Path: "/metrics"}).WantCode(t, http.StatusOK)
	for line := range strings.Lines(metrics.Body) {
		if strings.Contains(line, chosen) || strings.Contains(line, own.ID) || strings.Contains(line, own.Parent.Name) {
			t.Fatalf("a metric series belongs to a tenant: %s", line)
		}
	}
}
