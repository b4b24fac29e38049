package e2e

import (
	"net/http"
	"testing"

	"github.com/kcp-dev/logicalcluster/v3"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/watch"

	envapi "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
	"arbor.dev/arbor/sdk/client"
	"arbor.dev/arbor/test/framework"
)

func envViewClient(t *testing.T, ws *framework.Workspace, user framework.User) *client.Client {
	t.Helper()
	config := ws.Owner().Config(user)
	config.Host += envapi.ProvisionerPath
	c, err := client.New(config)
	framework.NoError(t, err, "make a client")
	return c
}

// envProvisioner is a new user who holds the verb provision in root, and nothing else.
func envProvisioner(t *testing.T, ws *framework.Workspace) envDesk {
	t.Helper()
	user, root := framework.NewUser(t), ws.Server.Root()
	root.Bind(t, framework.UserSubject(user), root.NewRole(t, framework.Rule(envapi.GroupName, "environments", envapi.ProvisionVerb)))
	cluster := envViewClient(t, ws, user).Cluster(logicalcluster.NewPath(ws.ID))
	return envDesk{ResourceWithStatus: cluster.Environments("default"), cluster: cluster, ws: ws, user: user}
}

func (d envDesk) throughView(t *testing.T, method, path, body string) framework.Response {
	t.Helper()
	req := framework.Request{Method: method, Path: envapi.ProvisionerPath + "/clusters/" + d.ws.ID + path, Body: body}
	if method == http.MethodPatch {
		req.Header = http.Header{"Content-Type": {string(types.MergePatchType)}}
	}
	return d.ws.Owner().Do(t, d.user, req)
}

func TestEnvironmentViewServesTheProvisioner(t *testing.T) {
	t.Parallel()
	parent, alice := envTree(t)
	p := envProvisioner(t, alice.ws)
	name := framework.UniqueName(t)
	all := envViewClient(t, alice.ws, p.user).Cluster(logicalcluster.Wildcard).Environments("")
	changes, err := all.Watch(t.Context(), metav1.ListOptions{FieldSelector: "metadata.name=" + name})
	framework.NoError(t, err, "watch all workspaces")
	defer changes.Stop()
	created := alice.create(t, name, envTeam)
	event := framework.NextEvent(t, changes)
	framework.WantEqual(t, "the event", []any{event.Type, logicalcluster.From(event.Object.(*envapi.Environment)).String()}, []any{watch.Added, alice.ws.ID})

	context, err := p.cluster.EnvironmentContext(t.Context(), "default", name)
	framework.NoError(t, err, "get the context")
	framework.WantEqual(t, "the context", []string{string(context.UID), context.Path, context.Organization, context.TemplatePath, context.Template.Spec.DefaultImage},
		[]string{string(created.UID), alice.ws.Path, "default", parent.ws.Path, "ubuntu:24.04"})

	alice.ws.Kubectl(t, framework.Alice).Apply(`
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata: {name: frozen}
spec:
  matchConstraints:
    resourceRules: [{apiGroups: ["*"], apiVersions: ["*"], resources: ["*/*"], operations: [CREATE, UPDATE]}]
  validations: [{expression: "false", message: frozen}]
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata: {name: frozen}
spec: {policyName: frozen, validationActions: [Deny]}`)
	_, err = alice.merge(t, name, envStop)
	framework.WantStatus(t, err, envInvalid, "frozen")

	env := p.mustMerge(t, name, `{"metadata":{"finalizers":["`+envapi.ProvisionerFinalizer+`"]}}`)
	env.Status, env.Spec.Image = envapi.EnvironmentStatus{Phase: envapi.PhaseRunning, CanonicalID: "alice-1234567", Owner: envapi.Owner{Name: "bob"}}, "other"
	env, err = p.UpdateStatus(t.Context(), env, metav1.UpdateOptions{})
	framework.NoError(t, err, "write the status")
	framework.WantEqual(t, "the status", env.Status, envapi.EnvironmentStatus{Phase: envapi.PhaseRunning, CanonicalID: "alice-1234567", Owner: created.Status.Owner})
	framework.WantEqual(t, "the spec", env.Spec, created.Spec)
	env.Spec.DesiredStatus = envapi.DesiredStopped
	_, err = p.Update(t.Context(), env, metav1.UpdateOptions{})
	framework.NoError(t, err, "stop")

	const events = "/api/v1/namespaces/default/events"
	p.throughView(t, http.MethodPost, events,
		`{"metadata":{"name":"e"},"involvedObject":{"apiVersion":"environments.arbor.dev/v1alpha1","kind":"Environment","namespace":"default","name":"dev"}}`).WantCode(t, http.StatusCreated)
	p.throughView(t, http.MethodPatch, events+"/e", `{"count":2}`).WantCode(t, http.StatusOK)

	// The finalizer holds the workspace, and can be removed while that is being deleted.
	framework.NoError(t, parent.ws.KCP(framework.Admin).TenancyV1alpha1().Workspaces().Delete(t.Context(), "child", metav1.DeleteOptions{}), "delete the workspace")
	for framework.NextEvent(t, changes).Object.(*envapi.Environment).DeletionTimestamp == nil {
		continue
	}
	p.mustMerge(t, name, `{"metadata":{"finalizers":null}}`)
	alice.ws.WaitUntilGone(t)
}

func TestEnvironmentViewAllowsNothingMore(t *testing.T) {
	t.Parallel()
	_, alice := envTree(t)
	p := envProvisioner(t, alice.ws)
	alice.create(t, "dev", envTeam+", desiredStatus: Stopped")
	env := alice.mustMerge(t, "dev", `{"metadata":{"finalizers":["example.com/hold"]}}`)

	alice.throughView(t, http.MethodGet, envPath, "").WantStatus(t, http.StatusForbidden, `"provision"`)
	_, err := envsIn(t, alice.ws, p.user).Get(t.Context(), "dev", metav1.GetOptions{})
	framework.WantStatus(t, err, http.StatusForbidden)

	for patchType, patches := range map[types.PatchType][]string{
		types.MergePatchType: {
			`{"spec":{"desiredStatus":"Running"}}`, `{"metadata":{"labels":{"a":"b"}}}`, `{"metadata":{"annotations":{"a":"b"}}}`, `{"metadata":{"finalizers":null}}`,
			`{"metadata":{"ownerReferences":[{"apiVersion":"v1","kind":"ConfigMap","name":"a","uid":"a"}]}}`,
		},
		types.StrategicMergePatchType: {`{"spec":{"env":[{"name":"A","value":"b"}]}}`},
		types.JSONPatchType:           {`[{"op":"add","path":"/spec/command","value":["sh"]}]`},
		types.ApplyPatchType:          {envManifest("dev", "args: [a]")},
	} {
		for _, patch := range patches {
			_, err := p.Patch(t.Context(), "dev", patchType, []byte(patch), metav1.PatchOptions{FieldManager: "test"})
			framework.WantStatus(t, err, http.StatusForbidden, "can only")
		}
	}
	_, err = p.Patch(t.Context(), "new", types.ApplyPatchType, []byte(envManifest("new", envTeam)), metav1.PatchOptions{FieldManager: "test"})
	framework.WantStatus(t, err, http.StatusForbidden)
	env.Spec.Image = "python:3.13"
	_, err = p.Update(t.Context(), env, metav1.UpdateOptions{})
	framework.WantStatus(t, err, http.StatusForbidden, "can only")

	const events, other = "/api/v1/namespaces/default/events", `{"metadata":{"name":"other"},"involvedObject":{"apiVersion":"v1","kind":"Secret","namespace":"default","name":"a"}}`
	alice.post(t, events, other).WantCode(t, http.StatusCreated)
	for _, req := range [][3]string{
		{http.MethodPost, envPath, "{}"}, {http.MethodDelete, envPath + "/dev"}, {http.MethodDelete, envPath},
		{http.MethodGet, envGroup + "/environmenttemplates"}, {http.MethodGet, "/api/v1/secrets"}, {http.MethodGet, events},
		{http.MethodPost, events, other},
		{http.MethodPatch, events + "/other", `{"involvedObject":{"apiVersion":"environments.arbor.dev/v1alpha1","kind":"Environment"}}`},
	} {
		p.throughView(t, req[0], req[1], req[2]).WantStatus(t, http.StatusForbidden, "can only")
	}
}
