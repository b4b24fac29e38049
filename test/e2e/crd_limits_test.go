package e2e

import (
	"net/http"
	"strings"
	"testing"

	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/test/framework"
)

func TestCRDCannotTakeTheServersGroups(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	approved := func(group string) *crdObject {
		crd := crdOpen(group, "things", "Thing")
		crd.Annotations = map[string]string{apiextensionsv1.KubeAPIApprovedAnnotation: "https://example.com/review"}
		return crd
	}
	refused := []string{"kcp.io", "apis.kcp.io", "a.b.kcp.io", "arbor.dev", "new.arbor.dev", "meta.k8s.io"}
	groups, err := ws.Kube(framework.Admin).Discovery().ServerGroups()
	framework.NoError(t, err, "discover the built-in groups")
	for _, group := range groups.Groups[1:] {
		refused = append(refused, group.Name)
	}
	for _, group := range refused {
		_, err := crdsIn(ws).Create(t.Context(), approved(group), metav1.CreateOptions{})
		framework.WantStatus(t, err, http.StatusUnprocessableEntity, "spec.group", "use a domain of your own")
	}
	for _, group := range []string{"notkcp.io", "kcp.io.example.com", "gateway.networking.k8s.io"} {
		crdCreate(t, ws, approved(group))
	}
}

func TestCRDPastALimitIsRefused(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	type props = apiextensionsv1.JSONSchemaProps
	texts := props{Type: "array", Items: &apiextensionsv1.JSONSchemaPropsOrArray{Schema: &props{Type: "string"}}}
	texts.XValidations = apiextensionsv1.ValidationRules{{Rule: "self.all(a, self.all(b, a.contains(b)))"}}
	for want, field := range map[string]props{
		"bytes, and the limit is 1310720": {Type: "string", Description: strings.Repeat("x", 1400<<10)},
		"steps in its patterns":           {Type: "string", Pattern: strings.Repeat("a{1000}", 300)},
		"bytes in one CEL expression":     {Type: "string", XValidations: apiextensionsv1.ValidationRules{{Rule: strings.Repeat("true && ", 3000) + "true"}}},
		"exceeds budget":                  texts,
	} {
		crd := crdOpen("example.com", "things", "Thing")
		crd.Spec.Versions[0].Schema.OpenAPIV3Schema.Properties = map[string]props{"spec": field}
		_, err := crdsIn(ws).Create(t.Context(), crd, metav1.CreateOptions{})
		framework.WantStatus(t, err, http.StatusUnprocessableEntity, want)

		accepted := crdCreate(t, ws, crdOpen(framework.UniqueName(t)+".example.com", "things", "Thing"))
		accepted.Spec.Versions = crd.Spec.Versions
		_, err = crdsIn(ws).Update(t.Context(), accepted, metav1.UpdateOptions{})
		framework.WantStatus(t, err, http.StatusUnprocessableEntity, want)
	}
}
