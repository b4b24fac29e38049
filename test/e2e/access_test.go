package e2e

import (
	"net/http"
	"strings"
	"testing"

	tenancyv1alpha1 "github.com/kcp-dev/sdk/apis/tenancy/v1alpha1"
	rbacv1 "k8s.io/api/rbac/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"arbor.dev/arbor/test/framework"
)

const requiredGroupsAnnotation = "authorization.kcp.io/required-groups"

// wantGet checks the HTTP code that user gets for path in the workspace.
func wantGet(t *testing.T, ws *framework.Workspace, user framework.User, path string, code int) {
	t.Helper()
	if resp := ws.Do(t, user, framework.Request{Path: path}); resp.Code != code {
		t.Fatalf("GET %s in %s as %s: want code %d, got %d: %.500s", path, ws.Path, user.Name, code, resp.Code, resp.Body)
	}
}

func TestEnteringTakesAccessAndThenRBACDecides(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	bob := framework.UserSubject(framework.Bob)
	unbind := func(name string) {
		framework.NoError(t, ws.Kube(framework.Admin).RbacV1().ClusterRoleBindings().Delete(t.Context(), name, metav1.DeleteOptions{}), "delete a binding")
	}
	want := func(discovery, configMaps int) {
		t.Helper()
		wantGet(t, ws, framework.Bob, "/api", discovery)
		wantGet(t, ws, framework.Bob, "/openapi/v3", discovery)
		wantGet(t, ws, framework.Bob, configMapsPath, configMaps)
	}

	// Every grant and revocation holds from the very next request, however often the answer has flipped.
	for range 5 {
		want(http.StatusForbidden, http.StatusForbidden)
		view := ws.Bind(t, bob, "view")
		want(http.StatusForbidden, http.StatusForbidden)
		access := ws.Bind(t, bob, framework.AccessRole)
		want(http.StatusOK, http.StatusOK)
		unbind(view)
		want(http.StatusOK, http.StatusForbidden)
		unbind(access)
	}
}

func TestAccessIsAVerbOnTheRootURL(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	ws.Bind(t, framework.GroupSubject("engineering"), ws.NewRole(t, rbacv1.PolicyRule{Verbs: []string{"access"}, NonResourceURLs: []string{"/"}}))
	ws.Bind(t, framework.GroupSubject("finance"), ws.NewRole(t, rbacv1.PolicyRule{Verbs: []string{"get"}, NonResourceURLs: []string{"*"}}))
	wantGet(t, ws, framework.Alice, "/api", http.StatusOK)
	wantGet(t, ws, framework.Bob, "/api", http.StatusOK)
	wantGet(t, ws, framework.Carol, "/api", http.StatusForbidden)
}

func TestEveryAuthenticatedUserEntersRootAndNoMore(t *testing.T) {
	t.Parallel()
	root, user := framework.Shared(t).Root(), framework.NewUser(t)
	wantGet(t, root, user, "/api", http.StatusOK)
	wantGet(t, root, user, configMapsPath, http.StatusForbidden)
	wantGet(t, root, user, workspacesPath, http.StatusForbidden)
	wantChildRefused(t, root, framework.By(user), "cannot create")
	if code := root.Do(t, framework.Anonymous, framework.Request{Path: "/api"}).Code; code != http.StatusUnauthorized && code != http.StatusForbidden {
		t.Errorf("an anonymous caller gets %d in root", code)
	}
}

func TestNothingIsInherited(t *testing.T) {
	t.Parallel()
	parent := framework.NewWorkspace(t)
	parent.Grant(t, framework.Alice, "cluster-admin")
	role := parent.NewRole(t, framework.Rule("", "configmaps", "list"))
	child := parent.NewChild(t, "child")
	child.Grant(t, framework.Bob, "cluster-admin")

	wantGet(t, child, framework.Alice, "/api", http.StatusForbidden)
	wantGet(t, parent, framework.Bob, "/api", http.StatusForbidden)
	wantGet(t, child, framework.Bob, configMapsPath, http.StatusOK)

	child.Grant(t, framework.Carol, role)
	wantGet(t, child, framework.Carol, configMapsPath, http.StatusForbidden)
}

func TestBootstrapRolesCanBeBoundAnywhere(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	const (
		secrets      = "/api/v1/namespaces/default/secrets"
		roleBindings = "/apis/rbac.authorization.k8s.io/v1/namespaces/default/rolebindings"
		clusterRoles = "/apis/rbac.authorization.k8s.io/v1/clusterroles"
	)
	// Each role reaches one path more than the one before.
	paths := []string{configMapsPath, secrets, roleBindings, clusterRoles}
	for rank, role := range []string{"view", "edit", "admin", "cluster-admin"} {
		user := framework.NewUser(t)
		ws.Grant(t, user, role)
		for i, path := range paths {
			code := http.StatusOK
			if i > rank {
				code = http.StatusForbidden
			}
			wantGet(t, ws, user, path, code)
		}
	}
}

func TestKCPAdminIsAdminWithoutABinding(t *testing.T) {
	t.Parallel()
	ws := newWorkspaceOf(t, framework.Alice)
	err := ws.Kube(framework.Alice).RbacV1().ClusterRoleBindings().Delete(t.Context(), "workspace-admin", metav1.DeleteOptions{})
	framework.NoError(t, err, "delete the creator's binding")
	wantGet(t, ws, framework.Alice, configMapsPath, http.StatusForbidden)

	ws.Grant(t, framework.Alice, "cluster-admin")
	wantGet(t, ws, framework.Alice, configMapsPath, http.StatusOK)
}

func TestSameRefusalWhetherOrNotAWorkspaceExists(t *testing.T) {
	t.Parallel()
	parent := framework.NewWorkspace(t)
	present := parent.NewChild(t, "present")
	requests := []framework.Request{
		{Path: "/api"},
		{Path: "/openapi/v2"},
		{Path: configMapsPath},
		{Path: configMapsPath + "?watch=true"},
		{Path: "/apis/no.such.group/v1/things"},
		{Path: "/apis/core.kcp.io/v1alpha1/logicalclusters/cluster"},
		{Method: http.MethodPost, Path: configMapsPath, Body: `{"metadata": {"name": "x"}}`},
		{Method: http.MethodPost, Path: "/apis/authentication.k8s.io/v1/selfsubjectreviews", Body: `{}`},
		{Path: configMapsPath, Header: http.Header{"Impersonate-User": {"bob"}}},
	}
	for _, user := range []framework.User{framework.Dave, framework.Anonymous} {
		// The answer may repeat the address that was asked for, and must otherwise be the same.
		answer := func(address string, req framework.Request) framework.Response {
			resp := parent.Server.At(address).Do(t, user, req)
			resp.Body = strings.ReplaceAll(resp.Body, address, "ADDRESS")
			for _, header := range []string{"Audit-Id", "Date", "Content-Length"} {
				resp.Header.Del(header)
			}
			return resp
		}
		for _, req := range requests {
			want := answer(present.Path, req)
			if user.Name != "" {
				want.WantStatus(t, http.StatusForbidden)
			}
			for _, address := range []string{present.ID, parent.Path + ":absent", parent.Path + ":absent:deeper", "0123456789abcdef"} {
				framework.WantEqual(t, req.Method+" "+req.Path+" at "+address, answer(address, req), want)
			}
		}
	}
}

func TestRequiredGroups(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	older := ws.NewChild(t, "older")
	require := func(ws *framework.Workspace, user framework.User, value string) error {
		patch := `{"metadata": {"annotations": {"` + requiredGroupsAnnotation + `": ` + value + `}}}`
		_, err := ws.KCP(user).CoreV1alpha1().LogicalClusters().Patch(t.Context(), "cluster", types.MergePatchType, []byte(patch), metav1.PatchOptions{})
		return err
	}
	framework.NoError(t, require(ws, framework.Admin, `"engineering,oncall;finance"`), "require groups")
	younger := ws.NewChild(t, "younger")
	framework.WantEqual(t, "annotation of a new child", logicalClusterOf(t, younger).Annotations[requiredGroupsAnnotation], "engineering,oncall;finance")

	// The groups come on top of RBAC, not in its place.
	wantGet(t, ws, framework.Alice, "/api", http.StatusForbidden)
	for _, each := range []*framework.Workspace{ws, older, younger} {
		each.Bind(t, framework.GroupSubject("system:authenticated"), "cluster-admin")
	}
	for _, each := range []*framework.Workspace{ws, ws.ByID(), younger} {
		wantGet(t, each, framework.Alice, configMapsPath, http.StatusOK)
		wantGet(t, each, framework.Carol, configMapsPath, http.StatusOK)
		wantGet(t, each, framework.Bob, configMapsPath, http.StatusForbidden)
		wantGet(t, each, framework.Dave, "/api", http.StatusForbidden)
	}
	wantGet(t, older, framework.Bob, configMapsPath, http.StatusOK)

	// A child's admin cannot shed what the parent required of it, at creation or later.
	_, err := ws.CreateChild(t, "looser", framework.By(framework.Alice), framework.With(func(w *tenancyv1alpha1.Workspace) {
		w.Annotations = map[string]string{requiredGroupsAnnotation: "engineering"}
	}))
	wantRefusal(t, err, requiredGroupsAnnotation)
	wantRefusal(t, require(younger, framework.Alice, `null`), requiredGroupsAnnotation)
	wantGet(t, younger, framework.Bob, configMapsPath, http.StatusForbidden)

	framework.NoError(t, require(ws, framework.Admin, `null`), "lift the requirement")
	wantGet(t, ws, framework.Bob, configMapsPath, http.StatusOK)
}
