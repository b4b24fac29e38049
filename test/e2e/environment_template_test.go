package e2e

import (
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/rest"

	envapi "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
	"arbor.dev/arbor/test/framework"
)

func TestEnvironmentTemplateLookup(t *testing.T) {
	t.Parallel()
	parent, alice := envTree(t)
	const isDefault = `environments.arbor.dev/default-template: "true"`
	sibling := envsIn(t, parent.ws.NewChild(t, "sibling"), framework.Admin)
	sibling.putTemplate(t, envShared, "theirs", "", "defaultImage: theirs")
	parent.putTemplate(t, "default", "private", "", "defaultImage: private")
	for _, ref := range []string{"name: theirs", `name: theirs, path: "` + sibling.ws.Path + `"`, `name: private, namespace: default, path: "` + parent.ws.Path + `"`} {
		alice.try(t, "templateRef: {"+ref+"}").WantStatus(t, envInvalid, "no such template")
	}

	parent.putTemplate(t, envShared, "same", "", "defaultImage: far")
	framework.WantEqual(t, "the image", alice.create(t, "a", "templateRef: {name: same}").Spec.Image, "far")
	alice.putTemplate(t, envShared, "same", isDefault, "defaultImage: near")
	framework.WantEqual(t, "the image", alice.create(t, "b", "").Spec.Image, "near")
	alice.putTemplate(t, "default", "same", "", "defaultImage: nearest")
	framework.WantEqual(t, "the image", alice.create(t, "c", "templateRef: {name: same}").Spec.Image, "nearest")
	framework.WantEqual(t, "the image", alice.create(t, "d", `templateRef: {name: same, path: "`+parent.ws.Path+`"}`).Spec.Image, "far")
	framework.WantEqual(t, "the template's path after an edit", alice.mustMerge(t, "a", `{"spec":{"args":["x"]}}`).Spec.TemplateRef.Path, parent.ws.Path)

	alice.putTemplate(t, envShared, "rival", isDefault, "defaultImage: rival")
	alice.try(t, "").WantStatus(t, envInvalid, "rival, same")

	alice.post(t, envGroup+"/namespaces/default/environmenttemplates",
		`{metadata: {name: bad}, spec: {enforced: true, resourceBounds: {resources: {cpu: {min: 2, max: 1}, memory: {max: 1GB}}}, envRequirements: [{name: A, regex: "("}]}}`).
		WantStatus(t, envInvalid, "spec.enforced", "resources[cpu].min", "write 1Gi", "envRequirements[0].regex")
}

func TestEnvironmentTemplatesAreShownWithoutRightsAbove(t *testing.T) {
	t.Parallel()
	parent, alice := envTree(t)
	parent.putTemplate(t, envShared, "filed", "", "defaultImage: a, pod: {files: [{path: /etc/a, content: hidden}]}")
	parent.putTemplate(t, "default", "hidden", "", "defaultImage: a")
	alice.ws.GrantRules(t, framework.Bob, framework.Rule(envapi.GroupName, "environments", "create"))
	alice.ws.Grant(t, framework.Carol, "view")

	bob := alice.ws.Kubectl(t, framework.Bob)
	framework.WantContains(t, bob.Run("ws", "templates"), "standard ("+parent.ws.Path+", namespace arbor-shared, default)", "filed (",
		"500m to 8, default request 500m, default limit 2", "5Gi to 100Gi", "15 to 480 minutes", "required, must match ^team-[a-z0-9]+$", "label cost-center")
	if answer := bob.Run("ws", "templates", "-o", "json"); strings.Contains(answer, "hidden") || !strings.Contains(answer, "filed") {
		t.Errorf("the answer must have the shared templates, and neither their pod nor another:\n%s", answer)
	}
	framework.WantContains(t, alice.ws.Kubectl(t, framework.Carol).Fail("ws", "templates"), "cannot create environments")
}

func TestEnvironmentSamples(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	kubectl := ws.Kubectl(t, framework.Admin)
	kubectl.Apply(envSample(t, "20-require-template.yaml"))
	envsIn(t, ws, framework.Admin).try(t, "image: any").WantStatus(t, envInvalid, "needs a template")

	samples, err := filepath.Abs(envSamples)
	framework.NoError(t, err, "find the samples")
	for range 2 {
		kubectl.Run("apply", "-f", samples)
	}
	table := strings.Join(strings.Fields(kubectl.Run("get", "environments")), " ")
	framework.WantContains(t, table, "NAME TEMPLATE IMAGE DESIRED PHASE AGE", "shell standard ubuntu:24.04 Running", "analysis notebook jupyter/base-notebook:python-3.11 Stopped")
	framework.WantContains(t, kubectl.Run("explain", "environment.spec.storage.size"), "shrink")

	// The templates are in use, by Environments that the same deletion takes.
	ws.Delete(t)
}

func TestEnvironmentOwnersAreToldApart(t *testing.T) {
	t.Parallel()
	_, alice := envTree(t)
	alice.ws.Grant(t, framework.Bob, "edit")
	kubectl := alice.ws.Kubectl(t, framework.Alice)
	kubectl.Run("create", "serviceaccount", "robot")
	kubectl.Run("create", "rolebinding", "robot", "--clusterrole=edit", "--serviceaccount=default:robot")

	robot := envsIn(t, alice.ws, framework.User{Token: kubectl.Run("create", "token", "robot")})
	framework.WantEqual(t, "a ServiceAccount's global name", robot.create(t, "a", envTeam).Status.Owner.GlobalName, "system:kcp:serviceaccount:"+alice.ws.ID+":default:robot")

	config := alice.ws.Config(framework.Alice)
	config.Impersonate = rest.ImpersonationConfig{UserName: "bob", UID: "uid-bob"}
	var env envapi.Environment
	framework.Do(t, config, framework.Request{Method: http.MethodPost, Path: envPath, Body: envManifest("b", envTeam), Header: http.Header{"Content-Type": {"application/yaml"}}}).
		WantCode(t, http.StatusCreated).Decode(t, &env)
	framework.WantEqual(t, "an impersonated owner", env.Status.Owner, envapi.Owner{Name: "bob", GlobalName: "system:kcp:impersonated:" + alice.ws.ID + ":bob"})
}

func TestEnvironmentTemplateGoesWithItsNamespace(t *testing.T) {
	t.Parallel()
	admin := envsIn(t, framework.NewWorkspace(t), framework.Admin)
	admin.putTemplate(t, "team", "local", "", "defaultImage: a")
	admin.post(t, envGroup+"/namespaces/team/environments", envManifest("dev", "templateRef: {name: local}")).WantCode(t, http.StatusCreated)
	namespaces := admin.ws.Kube(framework.Admin).CoreV1().Namespaces()
	framework.NoError(t, namespaces.Delete(t.Context(), "team", metav1.DeleteOptions{}), "delete the namespace")
	framework.EventuallyGone(t, namespaces.Get, "team")
}

func TestEnvironmentTemplatesAcrossShards(t *testing.T) {
	t.Parallel()
	shards := framework.StartShards(t, []string{"far"})
	home, far := shards[0], shards[1]
	root := envsIn(t, home.Root(), framework.Admin)
	root.putStandard(t)
	root.putTemplate(t, envShared, "unused", "", "defaultImage: a")
	root.putTemplate(t, envShared, "spare", "", "defaultImage: a")
	templates := root.cluster.EnvironmentTemplates(envShared)
	remove := func(name string) {
		framework.NoError(t, templates.Delete(t.Context(), name, metav1.DeleteOptions{}), "delete %s", name)
	}
	wantHeld := func(name string) {
		held, err := templates.Get(t.Context(), name, metav1.GetOptions{})
		framework.NoError(t, err, "get %s", name)
		framework.WantEqual(t, "the finalizers", held.Finalizers, []string{envapi.TemplateFinalizer})
	}

	var own struct{ Spec struct{ Cluster string } }
	home.Root().Do(t, framework.Alice, framework.Request{Path: "/apis/tenancy.kcp.io/v1alpha1/workspaces/~"}).WantCode(t, http.StatusOK).Decode(t, &own)
	atHome := envsIn(t, far.At(own.Spec.Cluster), framework.Alice)
	framework.WantEqual(t, "the template at home", *atHome.create(t, "dev", envTeam).Spec.TemplateRef, envapi.TemplateReference{Name: "standard", Namespace: envShared, Path: "root"})
	framework.NoError(t, atHome.Delete(t.Context(), "dev", metav1.DeleteOptions{}), "delete the Environment")

	org := home.NewWorkspace(t, framework.OnShard(framework.RootShard), framework.OfType("root", "organization"))
	remote := envsIn(t, org.NewChild(t, "remote", framework.OnShard("far")).Via(far.Server), framework.Admin)
	remote.create(t, "one", envTeam)
	remote.create(t, "two", envTeam)
	context, err := envProvisioner(t, remote.ws).cluster.EnvironmentContext(t.Context(), "default", "one")
	framework.NoError(t, err, "get the context")
	framework.WantEqual(t, "the context", []string{context.Organization, context.OrganizationPath, context.TemplatePath}, []string{org.Name, org.Path, "root"})

	home.Stop(t)
	remote.try(t, envTeam+", resources: {limits: {cpu: 9}}").WantStatus(t, envInvalid, "standard in root")
	home.Start(t)

	remove("standard")
	framework.NoError(t, remote.Delete(t.Context(), "one", metav1.DeleteOptions{}), "delete one of two")
	remove("unused")
	framework.EventuallyGone(t, templates.Get, "unused")
	wantHeld("standard")

	far.Stop(t)
	remove("spare")
	leaf := envsIn(t, home.NewWorkspace(t, framework.OnShard(framework.RootShard)), framework.Admin)
	leaf.putStandard(t)
	leaf.create(t, "dev", envTeam)
	leaf.ws.Delete(t)
	wantHeld("spare")

	far.Start(t)
	framework.EventuallyGone(t, templates.Get, "spare")
	wantHeld("standard")
	framework.NoError(t, remote.Delete(t.Context(), "two", metav1.DeleteOptions{}), "delete the last")
	framework.EventuallyGone(t, templates.Get, "standard")
}

func TestEnvironmentSharedNamespaceCanBeAnother(t *testing.T) {
	t.Parallel()
	server := framework.StartServer(t, framework.Flags("--shared-template-namespace=catalog"))
	root, below := envsIn(t, server.Root(), framework.Admin), envsIn(t, server.NewWorkspace(t), framework.Admin)
	root.putStandard(t)
	root.putTemplate(t, "catalog", "listed", envapi.DefaultTemplateLabel+`: "true"`, "enforced: true, defaultImage: a, baseLabels: {cost-center: base, team: web}")
	env := below.create(t, "dev", "")
	framework.WantEqual(t, "the template", *env.Spec.TemplateRef, envapi.TemplateReference{Name: "listed", Namespace: "catalog", Path: "root"})
	framework.WantEqual(t, "the labels", env.Labels, map[string]string{"cost-center": "c1", "team": "web"})
	below.try(t, "templateRef: {name: standard}").WantStatus(t, envInvalid, "no such template")
}
