package e2e

import (
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	admissionv1 "k8s.io/api/admission/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/utils/ptr"

	"arbor.dev/arbor/test/framework"
)

// webhookServer is a webhook of the test's own, on loopback.
type webhookServer struct {
	*httptest.Server
	connections atomic.Int32

	mu   sync.Mutex
	seen []*admissionv1.AdmissionRequest
}

func webhookServeRaw(t *testing.T, handler func(*webhookServer, http.ResponseWriter, *http.Request)) *webhookServer {
	s := &webhookServer{}
	s.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { handler(s, w, r) }))
	s.Config.ErrorLog = log.New(io.Discard, "", 0)
	s.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			s.connections.Add(1)
		}
	}
	s.StartTLS()
	t.Cleanup(s.Close)
	return s
}

// webhookServe answers reviews in the version that they came in. Decide gets the data of the ConfigMap under review.
func webhookServe(t *testing.T, decide func(data map[string]string) admissionv1.AdmissionResponse) *webhookServer {
	return webhookServeRaw(t, func(s *webhookServer, w http.ResponseWriter, r *http.Request) {
		var review admissionv1.AdmissionReview
		if err := json.NewDecoder(r.Body).Decode(&review); err != nil || r.Header.Get("Authorization") != "" {
			t.Errorf("the webhook got the headers %v and a body with the error %v", r.Header, err)
			return
		}
		s.mu.Lock()
		s.seen = append(s.seen, review.Request)
		s.mu.Unlock()
		var cm corev1.ConfigMap
		_ = json.Unmarshal(review.Request.Object.Raw, &cm) // A deletion has no object.
		response := decide(cm.Data)
		response.UID = review.Request.UID
		_ = json.NewEncoder(w).Encode(admissionv1.AdmissionReview{TypeMeta: review.TypeMeta, Response: &response})
	})
}

// take returns the requests since it was last called.
func (s *webhookServer) take() (seen []*admissionv1.AdmissionRequest) {
	s.mu.Lock()
	defer s.mu.Unlock()
	seen, s.seen = s.seen, nil
	return seen
}

// configuration is a webhook configuration of the sort Validating or Mutating that calls the server.
func (s *webhookServer) configuration(sort, name, rule, fields string) string {
	ca := base64.StdEncoding.EncodeToString(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: s.Certificate().Raw}))
	return webhookConfiguration(sort, name, rule, fmt.Sprintf("clientConfig: {url: '%s', caBundle: %s}, %s", s.URL, ca, fields))
}

func webhookConfiguration(sort, name, rule, fields string) string {
	if !strings.Contains(fields, "admissionReviewVersions") {
		fields = "admissionReviewVersions: [v1], " + fields
	}
	return policyObject(sort+"WebhookConfiguration", name, fmt.Sprintf("webhooks: [{name: %s.example.com, sideEffects: None, rules: [%s], %s}]", name, rule, fields))
}

func webhookAllow(map[string]string) admissionv1.AdmissionResponse {
	return admissionv1.AdmissionResponse{Allowed: true}
}

func webhookDeny(map[string]string) admissionv1.AdmissionResponse {
	return admissionv1.AdmissionResponse{Result: &metav1.Status{Code: http.StatusForbidden, Message: "not today"}}
}

func webhookPatch(patch string) admissionv1.AdmissionResponse {
	return admissionv1.AdmissionResponse{Allowed: true, PatchType: ptr.To(admissionv1.PatchTypeJSONPatch), Patch: []byte(patch)}
}

func webhookSet(key, value string) admissionv1.AdmissionResponse {
	return webhookPatch(fmt.Sprintf(`[{"op": "add", "path": "/data/%s", "value": %q}]`, key, value))
}

func TestWebhookIsToldOfTheRequest(t *testing.T) {
	t.Parallel()
	for _, sort := range []string{"Mutating", "Validating"} {
		for _, version := range []string{"v1", "v1beta1"} {
			ws := framework.NewWorkspace(t)
			hook := webhookServe(t, func(map[string]string) admissionv1.AdmissionResponse {
				return admissionv1.AdmissionResponse{Allowed: true, Warnings: []string{"mind the gap"}}
			})
			policyCreate(t, ws, hook.configuration(sort, "watch", policyEverything, `admissionReviewVersions: [v9, `+version+`],
        matchConditions: [{name: named, expression: "request.name == 'seen' && authorizer.path('/').check('access').allowed()"}]`))

			policyCreate(t, ws, policyConfigMap("default", "unseen", ""))
			_, err := policySend(t, ws.Dynamic(framework.Admin), policyConfigMap("default", "seen", ""), metav1.DryRunAll)
			framework.NoError(t, err, "make a dry run")
			framework.WantEqual(t, "warnings", policySendForWarnings(t, ws, policyConfigMap("default", "seen", "")), "mind the gap")
			framework.NoError(t, ws.Kube(framework.Admin).CoreV1().ConfigMaps("default").Delete(t.Context(), "seen", metav1.DeleteOptions{}), "delete")

			var got []string
			for _, r := range hook.take() {
				var obj metav1.PartialObjectMetadata
				framework.NoError(t, json.Unmarshal(append(r.Object.Raw, r.OldObject.Raw...), &obj), "read the object of a review")
				got = append(got, fmt.Sprintln(r.Operation, *r.DryRun, r.UserInfo.Username, r.Resource.Resource, obj.Kind, obj.Annotations["kcp.io/cluster"]))
			}
			rest := " kcp-admin configmaps ConfigMap " + ws.ID + "\n"
			framework.WantEqual(t, sort+" reviews of "+version, got, []string{"CREATE true" + rest, "CREATE false" + rest, "DELETE false" + rest})
		}
	}
}

func TestWebhookAndPolicyReinvocation(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	echo := func(key string) *webhookServer {
		return webhookServe(t, func(data map[string]string) admissionv1.AdmissionResponse { return webhookSet(key, data["value"]) })
	}
	again, once := echo("again"), echo("once")
	last := webhookServe(t, func(map[string]string) admissionv1.AdmissionResponse { return webhookSet("value", "late") })
	// They are called in the order of their names, not of their creation.
	policyCreate(t, ws,
		last.configuration("Mutating", "c", policyConfigMaps, ""),
		once.configuration("Mutating", "b", policyConfigMaps, ""),
		again.configuration("Mutating", "a", policyConfigMaps, "reinvocationPolicy: IfNeeded"))
	policyCreate(t, ws, policyMutating("again", policyConfigMaps, "reinvocationPolicy: IfNeeded, "+policySetting("policy-again", "object.data.value"), "")...)
	policyCreate(t, ws, policyMutating("once", policyConfigMaps, policySetting("policy-once", "object.data.value"), "")...)

	policyWantStored(t, ws, map[string]string{"value": "late", "again": "late", "once": "early", "policy-again": "late", "policy-once": "early"}, "value", "early")
	framework.WantEqual(t, "calls", []int{len(again.take()), len(once.take()), len(last.take())}, []int{2, 1, 1})

	settled := map[string]string{"value": "late", "again": "late", "once": "late", "policy-again": "late", "policy-once": "late"}
	policyWantStored(t, ws, settled, "value", "late", "once", "late")
	framework.WantEqual(t, "calls of a webhook after which nothing changed", len(again.take()), 1)
}

func TestWebhookFailuresFollowTheFailurePolicy(t *testing.T) {
	t.Parallel()
	raw := func(handler http.HandlerFunc) *webhookServer {
		return webhookServeRaw(t, func(_ *webhookServer, w http.ResponseWriter, r *http.Request) {
			_, _ = io.Copy(io.Discard, r.Body)
			handler(w, r)
		})
	}
	say := func(body string) *webhookServer {
		return raw(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, body) })
	}
	elsewhere := webhookServe(t, webhookAllow)
	for name, tc := range map[string]struct {
		hook    *webhookServer
		fields  string
		message string
	}{
		"error":     {hook: raw(http.NotFound), message: "HTTP status 404"},
		"garbage":   {hook: say("<html>"), message: "no AdmissionReview"},
		"empty":     {hook: say("{}"), message: "response was absent"},
		"wrong-uid": {hook: say(`{"response": {"uid": "x", "allowed": true}}`), message: "expected response.uid"},
		"huge":      {hook: say(strings.Repeat(" ", 6<<20)), message: "larger than 5 MiB"},
		"redirect":  {hook: raw(http.RedirectHandler(elsewhere.URL, http.StatusTemporaryRedirect).ServeHTTP), message: "redirect"},
		"silent":    {hook: raw(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }), fields: "timeoutSeconds: 1, ", message: "deadline exceeded"},
		"untrusted": {fields: "clientConfig: {url: '" + webhookServe(t, webhookAllow).URL + "'}, ", message: "certificate"},
		"service":   {fields: "clientConfig: {service: {namespace: default, name: hook}}, ", message: "runs no services"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			configuration := webhookConfiguration
			if tc.hook != nil {
				configuration = tc.hook.configuration
			}
			for _, sort := range []string{"Mutating", "Validating"} {
				ws := framework.NewWorkspace(t)
				policyCreate(t, ws, configuration(sort, "lenient", policyConfigMaps, tc.fields+"failurePolicy: Ignore"))
				policyWantStored(t, ws, nil)
				policyCreate(t, ws, configuration(sort, "strict", policyConfigMaps, tc.fields))
				_, err := policyWrite(t, ws, framework.Admin, "default")
				framework.WantStatus(t, err, http.StatusInternalServerError, `failed calling webhook "strict.example.com"`, tc.message)
			}
			framework.WantEqual(t, "connections to the target of the redirect", elsewhere.connections.Load(), 0)
		})
	}
}

func TestWebhookPatchesCannotMoveAnObject(t *testing.T) {
	t.Parallel()
	ws, other := framework.NewWorkspace(t), framework.NewWorkspace(t)
	hook := webhookServe(t, func(data map[string]string) admissionv1.AdmissionResponse {
		return webhookPatch(fmt.Sprintf(`[{"op": "add", "path": %q, "value": %q}]`, data["path"], data["value"]))
	})
	policyCreate(t, ws, hook.configuration("Mutating", "move", policyConfigMaps, ""))

	policyWantRefused(t, ws, http.StatusInternalServerError, "kind cannot be changed", "path", "/kind", "value", "Secret")
	policyWantRefused(t, ws, http.StatusInternalServerError, "applying the patch", "path", "/no/such/field", "value", "x")
	policyWantRefused(t, ws, http.StatusBadRequest, "namespace", "path", "/metadata/namespace", "value", "elsewhere")

	data := fmt.Sprintf("data: {path: /metadata/annotations/kcp.io~1cluster, value: '%s'}", other.ID)
	stored, err := policySend(t, ws.Dynamic(framework.Admin), policyConfigMap("default", "moved", data))
	framework.NoError(t, err, "create a ConfigMap")
	framework.WantEqual(t, "its cluster", stored.GetAnnotations()["kcp.io/cluster"], ws.ID)
	_, err = other.Kube(framework.Admin).CoreV1().ConfigMaps("default").Get(t.Context(), "moved", metav1.GetOptions{})
	framework.WantStatus(t, err, http.StatusNotFound)
}

func TestWebhookThatWillNotBeCalledGetsAWarning(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	const reviews = `{apiGroups: [authorization.k8s.io], apiVersions: [v1], operations: [CREATE], resources: [subjectaccessreviews]}`
	warnings := policySendForWarnings(t, ws, webhookConfiguration("Validating", "chart", reviews, "clientConfig: {service: {namespace: default, name: hook}}"))
	framework.WantContains(t, warnings, "webhooks[0].clientConfig.service", "failurePolicy Fail", "webhooks[0].rules[0]", "never sent")

	// No rules means no requests.
	policyCreate(t, ws, webhookServe(t, webhookDeny).configuration("Validating", "idle", "", ""))
	policyWantStored(t, ws, nil)
}

func TestWebhookAndPolicyCannotGrowAnObjectWithoutEnd(t *testing.T) {
	t.Parallel()
	big := strings.Repeat("a", 900<<10)
	var copies, operations []string
	for _, key := range []string{"b", "c", "d"} {
		copies = append(copies, `{patchType: JSONPatch, jsonPatch: {expression: "[JSONPatch{op: 'copy', from: '/data/a', path: '/data/`+key+`'}]"}}`)
		operations = append(operations, `{"op": "copy", "from": "/data/a", "path": "/data/`+key+`"}`)
	}
	ws := framework.NewWorkspace(t)
	hook := webhookServe(t, func(map[string]string) admissionv1.AdmissionResponse {
		return webhookPatch("[" + strings.Join(operations, ",") + "]")
	})
	policyCreate(t, ws, hook.configuration("Mutating", "grow", policyConfigMaps, ""))
	policyWantRefused(t, ws, http.StatusInternalServerError, "larger than 3 MiB", "a", big)
	policyCreate(t, ws, policyMutating("grow", policyConfigMaps, "mutations: ["+strings.Join(copies, ",")+"]", "")...)
	policyWantRefused(t, ws, http.StatusForbidden, "larger than 3 MiB", "a", big)
}
