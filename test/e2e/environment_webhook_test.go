package e2e

import (
	"net/http"
	"sync"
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

// envHoldWrite has a validating webhook hold a write between the choice of its template and its commit, while meanwhile runs.
func envHoldWrite(t *testing.T, d envDesk, write func() error, meanwhile func()) error {
	t.Helper()
	asked, proceed := make(chan struct{}), make(chan struct{})
	ask := sync.OnceFunc(func() { close(asked) })
	hook := webhookServe(t, func(data map[string]string) admissionv1.AdmissionResponse {
		ask()
		select {
		case <-proceed:
		case <-t.Context().Done():
		}
		return webhookAllow(data)
	})
	policyCreate(t, d.ws, hook.configuration("Validating", "slow", envWebhookRule, "timeoutSeconds: 30"))
	result := make(chan error, 1)
	go func() { result <- write() }()
	select {
	case <-asked:
	case err := <-result:
		t.Fatalf("the write ended before the webhook was asked: %v", err)
	}
	meanwhile()
	close(proceed)
	return <-result
}

func (d envDesk) removeTemplate(t *testing.T, name string) {
	t.Helper()
	templates := d.cluster.EnvironmentTemplates(envShared)
	framework.NoError(t, templates.Delete(t.Context(), name, metav1.DeleteOptions{}), "delete the template")
	framework.EventuallyGone(t, templates.Get, name)
}

func TestEnvironmentIsNotCreatedForATemplateThatHasJustGone(t *testing.T) {
	t.Parallel()
	parent, alice := envTree(t)
	err := envHoldWrite(t, alice, func() error {
		_, err := alice.Create(t.Context(), &envapi.Environment{
			ObjectMeta: metav1.ObjectMeta{Name: "dev", Labels: map[string]string{"cost-center": "c1"}},
			Spec:       envapi.EnvironmentSpec{Env: []envapi.EnvVar{{Name: "TEAM_ID", Value: "team-a"}}},
		}, metav1.CreateOptions{})
		return err
	}, func() { parent.removeTemplate(t, "standard") })
	framework.WantStatus(t, err, http.StatusConflict, "has just been deleted")
}

func TestEnvironmentSwitchesOnlyToATemplateThatIsStillThere(t *testing.T) {
	t.Parallel()
	switchWhile := func(meanwhile func(parent, child envDesk)) error {
		parent, alice := envTree(t)
		parent.putTemplate(t, envShared, "other", "", "allowCustomImages: true")
		alice.create(t, "dev", envTeam)
		return envHoldWrite(t, alice, func() error {
			_, err := alice.merge(t, "dev", `{"spec":{"templateRef":{"name":"other"}}}`)
			return err
		}, func() { meanwhile(parent, alice) })
	}
	framework.WantStatus(t, switchWhile(func(parent, _ envDesk) { parent.removeTemplate(t, "other") }), http.StatusConflict, "has just been deleted")
	framework.NoError(t, switchWhile(func(_, child envDesk) {
		envsIn(t, child.ws, framework.Admin).mustMerge(t, "dev", `{"status":{"phase":"Pending"}}`, "status")
	}), "switch while the status is written")
}
