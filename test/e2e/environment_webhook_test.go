package e2e

import (
	"net/http"
	"testing"

	admissionv1 "k8s.io/api/admission/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	envapi "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
	"arbor.dev/arbor/test/framework"
)

const envWebhookRule = `{apiGroups: [environments.arbor.dev], apiVersions: ["*"], resources: [environments, environments/status], operations: [CREATE, UPDATE]}`

func TestEnvironmentWebhookChangesNeitherBoundsNorStatus(t *testing.T) {
	t.Parallel()
	_, alice := envTree(t)
	created := alice.create(t, "dev", envTeam)
	hook := webhookServe(t, func(map[string]string) admissionv1.AdmissionResponse {
		return webhookPatch(`[{"op": "add", "path": "/spec/image", "value": "other"}, {"op": "add", "path": "/status", "value": {"namespace": "bob-env"}}]`)
	})
	policyCreate(t, alice.ws, hook.configuration("Mutating", "swap", envWebhookRule, "failurePolicy: Fail"))
	alice.try(t, envTeam).WantStatus(t, envInvalid, `"other"`, "standard")
	hook.take()

	for _, writer := range []envDesk{envProvisioner(t, alice.ws), envsIn(t, alice.ws, framework.Admin)} {
		env := writer.mustMerge(t, "dev", `{"status":{"namespace":"alice-env"}}`, "status")
		framework.WantEqual(t, "the status", env.Status, envapi.EnvironmentStatus{Owner: created.Status.Owner, Namespace: "alice-env"})
	}
	framework.WantEqual(t, "calls of the webhook", len(hook.take()), 0)
}

// A validating webhook holds the create between the choice of its template and its write.
func TestEnvironmentIsNotCreatedForATemplateThatHasJustGone(t *testing.T) {
	t.Parallel()
	parent, alice := envTree(t)
	asked, gone := make(chan struct{}), make(chan struct{})
	hook := webhookServe(t, func(data map[string]string) admissionv1.AdmissionResponse {
		close(asked)
		select {
		case <-gone:
		case <-t.Context().Done():
		}
		return webhookAllow(data)
	})
	policyCreate(t, alice.ws, hook.configuration("Validating", "slow", envWebhookRule, "timeoutSeconds: 30"))

	result := make(chan error, 1)
	go func() {
		_, err := alice.Create(t.Context(), &envapi.Environment{
			ObjectMeta: metav1.ObjectMeta{Name: "dev", Labels: map[string]string{"cost-center": "c1"}},
			Spec:       envapi.EnvironmentSpec{Env: []envapi.EnvVar{{Name: "TEAM_ID", Value: "team-a"}}},
		}, metav1.CreateOptions{})
		result <- err
	}()
	select {
	case <-asked:
	case err := <-result:
		t.Fatalf("the create ended before the webhook was asked: %v", err)
	}
	templates := parent.cluster.EnvironmentTemplates(envShared)
	framework.NoError(t, templates.Delete(t.Context(), "standard", metav1.DeleteOptions{}), "delete the template")
	framework.EventuallyGone(t, templates.Get, "standard")
	close(gone)
	framework.WantStatus(t, <-result, http.StatusConflict, "has just been deleted")
}
