package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	admissionv1 "k8s.io/api/admission/v1"
	authorizationv1 "k8s.io/api/authorization/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"arbor.dev/arbor/test/framework"
)

// policyAllFour gives a workspace one hook of each sort, all under the name. The mutating ones write the owner into a
// ConfigMap, and the validating ones refuse a ConfigMap that names the owner under their key.
func policyAllFour(t *testing.T, ws *framework.Workspace, name, owner string) (mutating, validating *webhookServer) {
	mutating = webhookServe(t, func(map[string]string) admissionv1.AdmissionResponse { return webhookSet("by-webhook", owner) })
	validating = webhookServe(t, func(data map[string]string) admissionv1.AdmissionResponse {
		return admissionv1.AdmissionResponse{Allowed: data["webhook"] != owner, AuditAnnotations: map[string]string{"owner": owner}}
	})
	const condition = `matchConditions: [{name: data, expression: "has(object.data)"}], `
	policyCreate(t, ws, mutating.configuration("Mutating", name, policyConfigMaps, condition), validating.configuration("Validating", name, policyConfigMaps, condition))
	policyCreate(t, ws, policyMutating(name, policyConfigMaps, condition+policySetting("by-policy", "'"+owner+"'"), "")...)
	policyCreate(t, ws, policyValidating(name, policyConfigMaps, condition+fmt.Sprintf(
		`validations: [{expression: "object.data.?policy.orValue('') != '%[1]s'"}], auditAnnotations: [{key: owner, valueExpression: "'%[1]s'"}]`, owner), "")...)
	return mutating, validating
}

func TestPoliciesAndWebhooksHoldInTheirOwnWorkspace(t *testing.T) {
	t.Parallel()
	const name = "chosen-by-a-tenant"
	auditPolicy, auditLog := filepath.Join(t.TempDir(), "policy.yaml"), filepath.Join(t.TempDir(), "audit.log")
	framework.NoError(t, os.WriteFile(auditPolicy, []byte("apiVersion: audit.k8s.io/v1\nkind: Policy\nrules: [{level: Request}]"), 0o600), "write the audit policy")
	server := framework.StartServer(t, framework.Flags("--audit-policy-file="+auditPolicy, "--audit-log-path="+auditLog))

	first, second := server.NewWorkspace(t), server.NewWorkspace(t)
	owners := map[string]*framework.Workspace{"first": first, "second": second}
	bystanders := []*framework.Workspace{server.Root(), server.NewWorkspace(t), first.NewChild(t, "child")}
	var hooks []*webhookServer
	for owner, ws := range owners {
		mutating, validating := policyAllFour(t, ws, name, owner)
		hooks = append(hooks, mutating, validating)
	}

	t.Log("Without --webhook-allowed-cidrs, loopback is out of reach.")
	policyWantRefused(t, first, http.StatusInternalServerError, "is at a loopback address", "any", "thing")
	for _, hook := range hooks {
		framework.WantEqual(t, "connections to a webhook", hook.connections.Load(), 0)
	}

	for range 2 {
		server.Restart(t, "--webhook-allowed-cidrs=127.0.0.1/32")
		for owner, other := range map[string]string{"first": "second", "second": "first"} {
			ws := owners[owner]
			policyWantStored(t, ws, map[string]string{"policy": other, "webhook": other, "by-policy": owner, "by-webhook": owner}, "policy", other, "webhook", other)
			policyWantRefused(t, ws, http.StatusUnprocessableEntity, "ValidatingAdmissionPolicy '"+name+"'", "policy", owner)
			policyWantRefused(t, ws.ByID(), http.StatusBadRequest, `admission webhook "`+name+`.example.com" denied the request`, "webhook", owner)
			policyWantStored(t, ws, nil)
			for _, bystander := range bystanders {
				policyWantStored(t, bystander, map[string]string{"policy": owner, "webhook": owner}, "policy", owner, "webhook", owner)
			}
		}
	}

	metrics := server.Do(t, framework.ShardAdmin, framework.Request{Path: "/metrics"}).WantCode(t, http.StatusOK).Body
	framework.WantContains(t, metrics, "apiserver_validating_admission_policy_check_total{", "apiserver_mutating_admission_policy_check_total{",
		"apiserver_admission_webhook_request_total{", "apiserver_admission_match_condition_evaluation_seconds_count{")
	for line := range strings.Lines(metrics) {
		for _, chosen := range []string{name, first.ID, first.Name, hooks[0].Listener.Addr().String()} {
			if strings.Contains(line, chosen) {
				t.Errorf("a metric has %q: %s", chosen, line)
			}
		}
	}

	server.Stop(t)
	audited, err := os.ReadFile(auditLog)
	framework.NoError(t, err, "read the audit log")
	for _, annotation := range []string{
		`"` + name + `/owner":"first"`, `"` + name + `.example.com/owner":"second"`,
		`"mutation.webhook.admission.k8s.io/round_0_index_0"`, `"patch.webhook.admission.k8s.io/round_0_index_0"`,
	} {
		if !strings.Contains(string(audited), annotation) {
			t.Errorf("the audit log lacks %s", annotation)
		}
	}
}

// policyBreak makes each sort of hook refuse every write in the workspace.
func policyBreak(t *testing.T, ws *framework.Workspace) {
	hook := webhookServe(t, webhookDeny)
	policyCreate(t, ws, hook.configuration("Mutating", "broken", policyEverything, ""), hook.configuration("Validating", "broken", policyEverything, ""))
	policyCreate(t, ws, policyMutating("broken", policyEverything, policySetting("key", "object.no.such.field"), "")...)
	policyCreate(t, ws, policyValidating("broken", policyEverything, `validations: [{expression: "false"}]`, "")...)
}

func TestPoliciesAndWebhooksCannotLockOutTheOwner(t *testing.T) {
	t.Parallel()
	parent := framework.NewWorkspace(t)
	parent.Grant(t, framework.Alice, "cluster-admin")
	ws := parent.NewChild(t, "mine", framework.By(framework.Alice))
	policyBreak(t, ws)

	review, err := ws.Kube(framework.Alice).AuthorizationV1().SelfSubjectAccessReviews().Create(t.Context(), &authorizationv1.SelfSubjectAccessReview{
		Spec: authorizationv1.SelfSubjectAccessReviewSpec{ResourceAttributes: &authorizationv1.ResourceAttributes{Verb: "delete", Group: policyGroup, Resource: "*"}},
	}, metav1.CreateOptions{})
	framework.NoError(t, err, "ask what the owner may do")
	framework.WantEqual(t, "whether the owner may delete hooks", review.Status.Allowed, true)

	// In the order in which they run, so that each is seen to refuse.
	for _, step := range []struct {
		code      int
		message   string
		resources []string
	}{
		{http.StatusForbidden, "policy 'broken'", []string{"mutatingadmissionpolicybindings", "mutatingadmissionpolicies"}},
		{http.StatusForbidden, "not today", []string{"mutatingwebhookconfigurations"}},
		{http.StatusUnprocessableEntity, "ValidatingAdmissionPolicy 'broken'", []string{"validatingadmissionpolicies", "validatingadmissionpolicybindings"}},
		{http.StatusForbidden, "not today", []string{"validatingwebhookconfigurations"}},
	} {
		policyWantRefused(t, ws, step.code, step.message)
		for _, resource := range step.resources {
			client := ws.Dynamic(framework.Alice).Resource(schema.GroupVersionResource{Group: policyGroup, Version: "v1", Resource: resource})
			_, err := client.Patch(t.Context(), "broken", "application/merge-patch+json", []byte(`{"metadata": {"labels": {"a": "b"}}}`), metav1.PatchOptions{})
			framework.NoError(t, err, "edit %s", resource)
			framework.NoError(t, client.Delete(t.Context(), "broken", metav1.DeleteOptions{}), "delete %s", resource)
		}
	}
	policyWantStored(t, ws, nil)
}

func TestPoliciesAndWebhooksCannotBlockDeletion(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	child := ws.NewChild(t, "child")
	policyCreate(t, ws, "{apiVersion: v1, kind: Namespace, metadata: {name: team}}", policyConfigMap("team", "plain", ""))
	policyBreak(t, child)
	policyBreak(t, ws)
	ws.Delete(t)
}

// The webhook has a finalizer of its own, so it outlasts the first sweep of the workspace.
func TestWebhookCannotKeepAFinalizerInADeletedWorkspace(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	kube := ws.Kube(framework.Admin)
	hold, release := []byte(`{"metadata": {"finalizers": ["example.com/hold"]}}`), []byte(`{"metadata": {"finalizers": null}}`)
	patchConfigMap := func(patch []byte) error {
		_, err := kube.CoreV1().ConfigMaps("default").Patch(t.Context(), "held", "application/merge-patch+json", patch, metav1.PatchOptions{})
		return err
	}
	patchWebhook := func(patch []byte) error {
		_, err := kube.AdmissionregistrationV1().ValidatingWebhookConfigurations().Patch(t.Context(), "broken", "application/merge-patch+json", patch, metav1.PatchOptions{})
		return err
	}
	policyCreate(t, ws, policyConfigMap("default", "held", ""))
	framework.NoError(t, patchConfigMap(hold), "add a finalizer")
	policyCreate(t, ws, webhookServe(t, webhookDeny).configuration("Validating", "broken", policyEverything, ""))
	framework.NoError(t, patchWebhook(hold), "add a finalizer to the webhook")
	framework.WantStatus(t, patchConfigMap(release), http.StatusForbidden, "not today")

	framework.NoError(t, ws.Parent.KCP(framework.Admin).TenancyV1alpha1().Workspaces().Delete(t.Context(), ws.Name, metav1.DeleteOptions{}), "delete the workspace")
	framework.Eventually(t, "the finalizer can be removed", func() error { return patchConfigMap(release) })
	framework.NoError(t, patchWebhook(release), "release the webhook")
	ws.WaitUntilGone(t)
}
