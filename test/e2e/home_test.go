package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	tenancyv1alpha1 "github.com/kcp-dev/sdk/apis/tenancy/v1alpha1"
	authenticationv1 "k8s.io/api/authentication/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/test/framework"
)

var getHome = framework.Request{Path: "/clusters/root" + workspacesPath + "/~"}

// homeOf asks for ~ once, with no client library to retry.
func homeOf(t *testing.T, server *framework.Server, user framework.User) *framework.Workspace {
	t.Helper()
	var object tenancyv1alpha1.Workspace
	server.Do(t, user, getHome).WantCode(t, http.StatusOK).Decode(t, &object)
	framework.WantEqual(t, "the home's phase", string(object.Status.Phase), "Ready")
	_, path, _ := strings.Cut(object.Spec.URL, "/clusters/")
	return &framework.Workspace{
		Server: server, Path: path, Name: object.Name, ID: object.Spec.Cluster, Parent: server.At(strings.TrimSuffix(path, ":"+object.Name)),
	}
}

func homeAliasRequest(user framework.User) framework.Request {
	return framework.Request{Path: "/clusters/user:" + url.PathEscape(user.Name) + configMapsPath}
}

func TestHomeIsMadeOnceForParallelFirstRequests(t *testing.T) {
	t.Parallel()
	// A server of its own, so that the requests race for the prefix and the buckets too.
	server := framework.StartServer(t)
	framework.WantEqual(t, "root's children before the first home", server.Root().Kubectl(t, framework.Admin).Run("get", "ws", "-o", "name"), "")

	answers := make([]framework.Response, 16)
	var requests sync.WaitGroup
	for i := range answers {
		req := getHome
		if i >= 12 {
			req = homeAliasRequest(framework.Alice)
		}
		requests.Go(func() { answers[i] = server.Do(t, framework.Alice, req) })
	}
	requests.Wait()
	home := homeOf(t, server.Server, framework.Alice)
	for i, answer := range answers {
		if answer.WantCode(t, http.StatusOK); i < 12 {
			framework.WantContains(t, answer.Body, `"cluster":"`+home.ID+`"`)
		}
	}
	if !regexp.MustCompile(`^root:users:[a-z]{2}:[a-z]{2}:alice$`).MatchString(home.Path) {
		t.Fatalf("the home is at %s", home.Path)
	}
	wantWorkspaceType(t, home, "root:home")
	wantWorkspaceType(t, home.NewChild(t, "notes", framework.By(framework.Alice)), "root:universal")
	framework.WantContains(t, server.Root().Kubectl(t, framework.Alice).Run("get", "workspace", "~"), "alice", "home", "Ready")
}

func TestHomeIsMadeByItsOwnersFirstRequestAndNobodyElses(t *testing.T) {
	t.Parallel()
	server := framework.StartServer(t, framework.Users(framework.User{Name: "adam"}))
	adam, home := framework.User{Name: "adam"}, server.At("root:users:by:kn:adam")
	for _, other := range []framework.User{framework.Bob, framework.Admin} {
		home.Do(t, other, framework.Request{Path: configMapsPath}).WantCode(t, http.StatusForbidden)
		server.Do(t, other, homeAliasRequest(adam)).WantCode(t, http.StatusForbidden)
	}
	for _, impersonator := range []framework.User{framework.Admin, framework.ShardAdmin} {
		for _, req := range []framework.Request{getHome, homeAliasRequest(adam), homeAliasRequest(impersonator)} {
			req.Header = http.Header{"Impersonate-User": {adam.Name}}
			server.Do(t, impersonator, req).WantCode(t, http.StatusForbidden)
		}
	}
	server.Root().Kubectl(t, framework.Admin).Run("create", "serviceaccount", "robot")
	token, err := server.Root().Kube(framework.Admin).CoreV1().ServiceAccounts("default").CreateToken(t.Context(), "robot", &authenticationv1.TokenRequest{}, metav1.CreateOptions{})
	framework.NoError(t, err, "get a token")
	server.Do(t, framework.User{Token: token.Status.Token}, getHome).WantStatus(t, http.StatusForbidden, "ServiceAccount has no home")
	server.Do(t, framework.Anonymous, getHome).WantCode(t, http.StatusUnauthorized)
	framework.WantEqual(t, "root's children", server.Root().Kubectl(t, framework.Admin).Run("get", "ws", "-o", "name"), "")

	missing := server.Do(t, framework.Bob, homeAliasRequest(adam))
	home.Kubectl(t, adam).Run("create", "configmap", "first")
	framework.WantContains(t, server.Do(t, framework.Admin, homeAliasRequest(adam)).WantCode(t, http.StatusOK).Body, "first")
	framework.WantEqual(t, "the refusal once the home exists", server.Do(t, framework.Bob, homeAliasRequest(adam)).Body, missing.Body)
	home.Grant(t, framework.Bob, "view")
	server.Do(t, framework.Bob, homeAliasRequest(adam)).WantCode(t, http.StatusOK)
}

func TestHomeForAnyName(t *testing.T) {
	t.Parallel()
	var users []framework.User
	for _, name := range []string{
		"Jo.Doe@example.com", "jo-doe@example.com", "jo-doe-example-com-b5b5919dbac7a5d0", "1234", "李雷", "oidc:https://issuer#sub",
		strings.Repeat("n", 200), "root", "system", "..",
	} {
		users = append(users, framework.User{Name: name})
	}
	server := framework.StartServer(t, framework.Users(users...))
	var names []string
	for _, user := range users {
		server.Do(t, user, homeAliasRequest(user)).WantCode(t, http.StatusOK)
		home := homeOf(t, server.Server, user)
		framework.WantEqual(t, "the creator of "+home.Path, logicalClusterOf(t, home).Spec.CreatedBy.Username, user.Name)
		if slices.Contains(names, home.Name) {
			t.Fatalf("%q got the name %s, which is taken", user.Name, home.Name)
		}
		names = append(names, home.Name)
	}
}

func TestHomesCannotBeSquattedOrListed(t *testing.T) {
	t.Parallel()
	server := framework.StartServer(t)
	root, universal := server.Root(), framework.OfType("root", "universal")
	root.GrantRules(t, framework.Bob, framework.Rule("tenancy.kcp.io", "*", "*"))
	for _, option := range []framework.WorkspaceOption{universal, framework.OfType("root", "homeroot")} {
		_, err := root.CreateChild(t, "users", option, framework.By(framework.Bob))
		framework.WantStatus(t, err, http.StatusForbidden, "reserved for home workspaces")
	}

	home := homeOf(t, server.Server, framework.Bob)
	for path := home.Parent.Path; path != "root"; path = path[:strings.LastIndex(path, ":")] {
		for _, url := range []string{"/api", workspacesPath} {
			server.At(path).Do(t, framework.Bob, framework.Request{Path: url}).WantCode(t, http.StatusForbidden)
		}
	}
	for _, selector := range []string{"metadata.name%3D~", "metadata.name%3D~&fieldSelector=", "metadata.name%3Dusers&fieldSelector=metadata.name%3D~", "metadata.name!%3D~"} {
		if body := root.Do(t, framework.Alice, framework.Request{Path: workspacesPath + "?fieldSelector=" + selector}).Body; strings.Contains(body, "homeroot") {
			t.Fatalf("the selector %s showed %s", selector, body)
		}
	}
	lookalike := defineType(t, root, "lookalike", extending(typeIn(root, "home")))
	for _, option := range []framework.WorkspaceOption{framework.OfType("root", "home"), lookalike} {
		_, err := home.Parent.CreateChild(t, "alice", option)
		framework.WantStatus(t, err, http.StatusForbidden, "reserved for home workspaces")
	}

	k := root.Kubectl(t, framework.Bob)
	framework.WantContains(t, k.Fail("delete", "workspace", "users"), "only an administrator")
	framework.WantContains(t, k.Fail("label", "workspace", "users", "a=b"), "only an administrator")
	root.Do(t, framework.Bob, framework.Request{Method: http.MethodDelete, Path: workspacesPath}).WantStatus(t, http.StatusForbidden, "only an administrator")
	framework.WantEqual(t, "the home after all that", homeOf(t, server.Server, framework.Bob).ID, home.ID)
}

func TestHomeComesBackEmpty(t *testing.T) {
	t.Parallel()
	server, user := framework.Shared(t), framework.NewUser(t)
	deleteHome := framework.Request{Method: http.MethodDelete, Path: getHome.Path}
	server.Do(t, user, deleteHome).WantCode(t, http.StatusNotFound)
	first := homeOf(t, server, user)
	putConfigMap(t, first, "old", "old")
	first.NewChild(t, "notes")

	server.Do(t, user, framework.Request{Method: http.MethodDelete, Path: getHome.Path + "?dryRun=All"}).WantCode(t, http.StatusOK)
	framework.WantEqual(t, "the home after a dry run", homeOf(t, server, user).ID, first.ID)

	server.Root().Kubectl(t, user).Run("delete", "workspace", "~")
	second := homeOf(t, server, user)
	if second.ID == first.ID || second.Path != first.Path {
		t.Fatalf("the home was %s (%s) and is %s (%s)", first.Path, first.ID, second.Path, second.ID)
	}
	framework.WantEqual(t, "the new home's ConfigMaps", marksIn(t, second), nil)

	second.Delete(t)
	server.Do(t, user, homeAliasRequest(user)).WantCode(t, http.StatusOK)
}

func TestHomeWaitsForItsTypesInitializers(t *testing.T) {
	t.Parallel()
	server := framework.StartServer(t)
	root := server.Root()
	k := root.Kubectl(t, framework.Admin)
	putManifests(t, root, "home", map[string]string{"a": manifestConfigMap("from-type", "x")})
	k.Run("annotate", "workspacetype", "home", manifestsAnnotation+"=default/home")
	framework.WantEqual(t, "a home with manifests", marksIn(t, homeOf(t, server.Server, framework.Alice)), map[string]string{"from-type": "x"})

	k.Run("patch", "workspacetype", "home", "--type=merge", "-p", `{"spec": {"initializer": true}}`)
	for _, req := range []framework.Request{getHome, homeAliasRequest(framework.Bob)} {
		answer := server.Do(t, framework.Bob, req)
		answer.WantStatus(t, http.StatusTooManyRequests, "Initializing", "root:home")
		framework.WantEqual(t, "Retry-After", answer.Header.Get("Retry-After"), "1")
	}
	e := initializerOf(t, root, "home", framework.Admin)
	waiting := e.waiting(t)
	framework.WantEqual(t, "waiting homes", len(waiting), 1)
	e.finish(t, waiting[0])
	framework.Eventually(t, "the home opens", func() error {
		if answer := server.Do(t, framework.Bob, homeAliasRequest(framework.Bob)); answer.Code != http.StatusOK {
			return errors.New(answer.Body)
		}
		return nil
	})
}

func TestHomeFlags(t *testing.T) {
	t.Parallel()
	server := framework.StartServer(t, framework.Flags("--enable-home-workspaces=false"))
	wantRefusedStart := func(flag string, fragments ...string) {
		t.Helper()
		process := server.Process()
		process.Args = append(process.Args, flag)
		framework.WantContains(t, fmt.Sprint(process.Start()), fragments...)
		process.Args = process.Args[:len(process.Args)-1]
	}
	server.Do(t, framework.Alice, getHome).WantCode(t, http.StatusForbidden)
	server.Do(t, framework.Alice, homeAliasRequest(framework.Alice)).WantCode(t, http.StatusForbidden)
	server.Root().NewChild(t, "users")
	server.Stop(t)
	wantRefusedStart("--enable-home-workspaces=true", "homes need the name of workspace root:users")
	wantRefusedStart("--home-workspaces-bucket-levels=3", "1x3, 1x4 or 2x2")

	server.Start(t, "--enable-home-workspaces=true", "--home-workspaces-root-prefix=root", "--home-workspaces-bucket-size=1", "--home-workspaces-bucket-levels=3")
	home := homeOf(t, server.Server, framework.Carol)
	if !regexp.MustCompile(`^root(:[a-z]){3}:carol$`).MatchString(home.Path) {
		t.Fatalf("the home is at %s", home.Path)
	}
	server.Stop(t)
	for _, change := range []string{"--home-workspaces-bucket-levels=4", "--home-workspaces-root-prefix=root:people"} {
		wantRefusedStart(change, "cannot change once homes exist", "--home-workspaces-bucket-levels=3")
	}

	server.Start(t, "--home-workspaces-home-creator-groups=engineering")
	framework.WantEqual(t, "the home of one who is no creator now", homeOf(t, server.Server, framework.Carol).ID, home.ID)
	homeOf(t, server.Server, framework.Bob)
	server.Do(t, framework.Dave, getHome).WantStatus(t, http.StatusForbidden, "none of the groups")
	server.Do(t, framework.Dave, homeAliasRequest(framework.Dave)).WantStatus(t, http.StatusForbidden, "no access")
}
