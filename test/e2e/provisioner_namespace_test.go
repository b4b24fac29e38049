//go:build linux

package e2e

import (
	"regexp"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/rest"

	envv1alpha1 "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
	"arbor.dev/arbor/test/framework"
)

var provOddUsers = []framework.User{
	{Name: "foo.bar"}, {Name: "Foo.Bar"}, {Name: "foo-bar"}, {Name: "foo@example.com"}, {Name: "1234"}, {Name: "李雷"},
	{Name: strings.Repeat("n", 200)}, {Name: "kube"},
}

var provNamespaceLabels = map[string]string{"app.kubernetes.io/part-of": "arbor", "app.kubernetes.io/component": "workspaces-namespace"}

func (c *provCompute) createNamespace(t *testing.T, name string, labels, annotations map[string]string) {
	t.Helper()
	namespace := &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: name, Labels: labels, Annotations: annotations}}
	_, err := c.kube.CoreV1().Namespaces().Create(t.Context(), namespace, metav1.CreateOptions{})
	framework.NoError(t, err, "create the namespace %s", name)
}

func (c *provCompute) preCreate(t *testing.T, name string, user framework.User) {
	t.Helper()
	c.createNamespace(t, name, provNamespaceLabels, map[string]string{"arbor.dev/username": user.Name})
}

func (c *provCompute) namespace(t *testing.T, name string) *corev1.Namespace {
	t.Helper()
	namespace, err := c.kube.CoreV1().Namespaces().Get(t.Context(), name, metav1.GetOptions{})
	framework.NoError(t, err, "get the namespace %s", name)
	return namespace
}

func (c *provCompute) unlabel(t *testing.T, name string) {
	t.Helper()
	_, err := c.kube.CoreV1().Namespaces().Patch(t.Context(), name, types.MergePatchType,
		[]byte(`{"metadata":{"labels":{"app.kubernetes.io/part-of":null}}}`), metav1.PatchOptions{})
	framework.NoError(t, err, "take a label off %s", name)
}

func (e *provEnvironment) wantNamespace(t *testing.T, pattern string) *provEnvironment {
	t.Helper()
	if !regexp.MustCompile("^" + pattern + "$").MatchString(e.Status.Namespace) {
		t.Fatalf("the Environment %s is in the namespace %q, want %s", e.Name, e.Status.Namespace, pattern)
	}
	return e
}

const provSuffix = "-[a-z0-9]{6}"

func provTestNames(t *testing.T, site *provSite) {
	workspace := site.arbor.NewWorkspace(t)
	var all []*provEnvironment
	for i, user := range provOddUsers {
		all = append(all, site.tenantIn(t, workspace, user).create(t, string(rune('a'+i))))
	}
	taken := map[string]bool{}
	for i, pattern := range []string{
		"foo-bar-env" + provSuffix, "foo-bar-env" + provSuffix, "foo-bar-env", "foo-example-com-env" + provSuffix, "1234-env", "env" + provSuffix,
		"n{56}" + provSuffix, "ns-kube-env" + provSuffix,
	} {
		e := all[i].running(t).wantNamespace(t, pattern)
		framework.WantEqual(t, "the annotation", site.namespace(t, e.Status.Namespace).Annotations["arbor.dev/username"], provOddUsers[i].Name)
		taken[e.Status.Namespace], taken[e.Status.CanonicalID] = true, true
	}
	framework.WantEqual(t, "the number of namespaces and IDs", len(taken), 2*len(all))

	site.restart(t)
	for _, e := range all {
		before := e.Status
		e.tenant.create(t, e.Name+"2").await(t, envv1alpha1.PhasePending, "RunningLimit", before.CanonicalID).wantNamespace(t, before.Namespace)
		framework.WantEqual(t, "the status after a restart", e.running(t).Status, before)
		framework.WantEqual(t, "revisions after a restart", e.revisions(t), []string{"1 deployed"})
	}
}

func provTestPreCreated(t *testing.T, site *provSite) {
	tenant := site.newTenant(t)
	name := tenant.user.Name
	site.createNamespace(t, name+"-env", nil, nil)
	site.createNamespace(t, name+"-unlabelled", nil, map[string]string{"arbor.dev/username": name})
	first := tenant.create(t, "first").running(t).wantNamespace(t, name+"-env"+provSuffix)
	framework.WantEqual(t, "labels of the namespace that was in the way", len(site.namespace(t, name+"-env").Labels), 1)

	site.preCreate(t, name+"-a", tenant.user)
	site.preCreate(t, name+"-b", tenant.user)
	second := tenant.create(t, "second").running(t).wantNamespace(t, name+"-a")
	second.awaitEvent(t, corev1.EventTypeWarning, "SeveralNamespaces")

	for _, e := range []*provEnvironment{first, second} {
		namespace := e.stop(t).Status.Namespace
		site.unlabel(t, namespace)
		e.edit(t, provStart).running(t).wantNamespace(t, namespace)
		framework.WantEqual(t, "the label after a start", site.namespace(t, namespace).Labels["app.kubernetes.io/part-of"], "arbor")
	}
}

// provTestLocalIdentities checks those who are someone in one workspace only.
func provTestLocalIdentities(t *testing.T, site *provSite) {
	victim := site.newTenant(t)
	site.preCreate(t, victim.user.Name+"-own", victim.user)
	owners := map[string]string{victim.create(t, "dev").running(t).Status.Namespace: "the real user"}
	claim := func(who string, tenant provTenant) {
		t.Helper()
		namespace := tenant.create(t, who).running(t).Status.Namespace
		if owners[namespace] != "" {
			t.Fatalf("%s shares the namespace %s with %s", who, namespace, owners[namespace])
		}
		owners[namespace] = who
	}
	for range 2 {
		tenant := site.newTenant(t)
		kube := tenant.workspace.Kube(tenant.user)
		_, err := kube.CoreV1().ServiceAccounts("default").Create(t.Context(), &corev1.ServiceAccount{ObjectMeta: metav1.ObjectMeta{Name: "robot"}}, metav1.CreateOptions{})
		framework.NoError(t, err, "create a ServiceAccount")
		tenant.workspace.Bind(t, rbacv1.Subject{Kind: rbacv1.ServiceAccountKind, Namespace: "default", Name: "robot"}, "cluster-admin")
		robot := tenant
		robot.config = tenant.workspace.Config(provToken(t, kube, "default", "robot"))
		claim("robot", robot)

		tenant.workspace.Grant(t, victim.user, "cluster-admin")
		tenant.config.Impersonate = rest.ImpersonationConfig{UserName: victim.user.Name, UID: "uid-" + victim.user.Name}
		claim("impersonated", tenant)
	}
}

func provTestPerEnvironment(t *testing.T, site *provSite) {
	site.restart(t)
	tenant := site.newTenant(t)
	earlier := tenant.create(t, "earlier").running(t).stop(t)

	site.restart(t, "--namespace-template=ws-<WORKSPACEid>")
	earlier.edit(t, provStart).running(t).wantNamespace(t, tenant.user.Name+"-env")
	one, other := tenant.create(t, "one"), tenant.create(t, "other")
	for _, e := range []*provEnvironment{one, other} {
		e.running(t).wantNamespace(t, "ws-"+e.Status.CanonicalID)
	}
	for _, e := range []*provEnvironment{one, earlier} {
		e.delete(t)
		e.awaitNoTrace(t)
	}
	for e, want := range map[*provEnvironment]bool{one: true, other: false, earlier: false} {
		framework.WantEqual(t, "the namespace of "+e.Name+" is deleted", site.namespace(t, e.Status.Namespace).DeletionTimestamp != nil, want)
	}
}

func provInto(namespace string) func(*provSpec) {
	return func(spec *provSpec) { spec.TargetNamespace = namespace }
}

func provTestUserDefined(t *testing.T, site *provSite) {
	site.restart(t)
	tenant, other := site.newTenant(t), site.newTenant(t)
	chosen := tenant.create(t, "chosen", provInto("sandbox")).await(t, envv1alpha1.PhaseFailed, "NamespaceRefused", "--allow-user-defined-namespaces")

	site.restart(t, "--allow-user-defined-namespaces", "--namespace-template=<userid>", "--namespace-max-length=16")
	chosen.running(t).wantNamespace(t, "sandbox")
	theirs := other.create(t, "dev").running(t).wantNamespace(t, "uid-"+other.user.Name)
	site.preCreate(t, "reserved", other.user)
	for _, namespace := range []string{theirs.Status.Namespace, "reserved", "default"} {
		tenant.create(t, "in-"+namespace, provInto(namespace)).await(t, envv1alpha1.PhaseFailed, "NamespaceRefused", "not this user's").delete(t)
	}
	other.create(t, "second", provInto("reserved")).running(t).wantNamespace(t, "reserved")
	tenant.create(t, "long", provInto("a-name-beyond-the-limit")).running(t).wantNamespace(t, "a-name-be"+provSuffix)
}

func provTestCreationOff(t *testing.T, site *provSite) {
	site.restart(t, "--create-namespaces=false",
		"--namespace-labels=app.kubernetes.io/part-of=che.eclipse.org,app.kubernetes.io/component=workspaces-namespace",
		"--namespace-annotations=che.eclipse.org/username=<username>")
	tenant := site.newTenant(t)
	name := tenant.user.Name
	e := tenant.create(t, "dev").await(t, envv1alpha1.PhasePending, "NamespaceMissing", name+"-env", "part-of=che.eclipse.org", `che.eclipse.org/username="`+name)
	site.createNamespace(t, name+"-che",
		map[string]string{"app.kubernetes.io/part-of": "che.eclipse.org", "app.kubernetes.io/component": "workspaces-namespace"},
		map[string]string{"che.eclipse.org/username": name})
	e.running(t).wantNamespace(t, name+"-che")
}

func provTestNamespacesForbidden(t *testing.T, site *provSite) {
	site.kubectl.For(t).Apply(`{apiVersion: v1, kind: ServiceAccount, metadata: {name: modest, namespace: arbor-provisioner}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: modest}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: arbor-provisioner}
subjects: [{kind: ServiceAccount, name: modest, namespace: arbor-provisioner}]
`)
	defer func(full *rest.Config) { site.computeConfig = full }(site.computeConfig)
	site.computeConfig = site.server.Config(provToken(t, site.kube, provNamespace, "modest"))
	site.restart(t)

	tenant := site.newTenant(t)
	e := tenant.create(t, "dev").await(t, envv1alpha1.PhasePending, "NamespaceMissing", "forbids")
	site.preCreate(t, tenant.user.Name+"-env", tenant.user)
	site.unlabel(t, e.running(t).stop(t).Status.Namespace)
	e.edit(t, provStart).running(t).awaitEvent(t, corev1.EventTypeWarning, "NamespaceNotLabelled")
}
