package e2e

import (
	"encoding/json"
	"encoding/pem"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"

	corev1 "k8s.io/api/core/v1"
	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"

	"arbor.dev/arbor/test/framework"
)

// crdConverter is a conversion webhook: what v1 calls spec.color, v2 calls spec.paint.
type crdConverter struct {
	*httptest.Server
	calls atomic.Int64
	// tamper, if set, spoils the answer.
	tamper atomic.Pointer[func(*apiextensionsv1.ConversionResponse, *unstructured.Unstructured)]
}

func crdStartConverter(t *testing.T) *crdConverter {
	c := &crdConverter{}
	c.Server = httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		c.calls.Add(1)
		if credentials := req.Header.Get("Authorization"); credentials != "" {
			t.Errorf("the webhook was sent the credentials %q", credentials)
		}
		var review apiextensionsv1.ConversionReview
		obj := &unstructured.Unstructured{}
		err := json.NewDecoder(req.Body).Decode(&review)
		if err == nil {
			err = obj.UnmarshalJSON(review.Request.Objects[0].Raw)
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		from, to := "color", "paint"
		if review.Request.DesiredAPIVersion == "example.com/v1" {
			from, to = to, from
		}
		if spec, ok := obj.Object["spec"].(map[string]any); ok && spec[from] != nil {
			spec[to] = spec[from]
			delete(spec, from)
		}
		obj.SetAPIVersion(review.Request.DesiredAPIVersion)
		review.Response = &apiextensionsv1.ConversionResponse{
			UID: review.Request.UID, Result: metav1.Status{Status: metav1.StatusSuccess}, ConvertedObjects: []runtime.RawExtension{{Object: obj}},
		}
		if tamper := c.tamper.Load(); tamper != nil {
			(*tamper)(review.Response, obj)
		}
		if err := json.NewEncoder(w).Encode(review); err != nil {
			t.Logf("answering a conversion: %v", err)
		}
	}))
	t.Cleanup(c.Close)
	return c
}

// crd stores v1.
func (c *crdConverter) crd() *crdObject {
	type props = apiextensionsv1.JSONSchemaProps
	crd := crdOpen("example.com", "widgets", "Widget")
	crd.Spec.Versions = nil
	for _, v := range []struct{ name, field string }{{"v1", "color"}, {"v2", "paint"}} {
		spec := props{Type: "object", Properties: map[string]props{v.field: {Type: "string"}}}
		crd.Spec.Versions = append(crd.Spec.Versions, apiextensionsv1.CustomResourceDefinitionVersion{
			Name: v.name, Served: true, Storage: v.name == "v1",
			Schema: &apiextensionsv1.CustomResourceValidation{OpenAPIV3Schema: &props{Type: "object", Properties: map[string]props{"spec": spec}}},
		})
	}
	crd.Spec.Conversion = &apiextensionsv1.CustomResourceConversion{
		Strategy: apiextensionsv1.WebhookConverter,
		Webhook: &apiextensionsv1.WebhookConversion{ConversionReviewVersions: []string{"v1"}, ClientConfig: &apiextensionsv1.WebhookClientConfig{
			URL: &c.URL, CABundle: pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: c.Certificate().Raw}),
		}},
	}
	return crd
}

func TestCRDConversionWebhook(t *testing.T) {
	t.Parallel()
	server := framework.StartServer(t, framework.Flags("--webhook-allowed-cidrs=127.0.0.1/32"))
	setUp := func(t *testing.T) (*framework.Workspace, *crdConverter) {
		ws, converter := server.NewWorkspace(t), crdStartConverter(t)
		crdCreate(t, ws, converter.crd())
		crdPut(t, crdWidgetsIn(ws, "v1", "default"), crdWidget("one", map[string]any{"color": "red"}))
		return ws, converter
	}

	t.Run("converts both ways", func(t *testing.T) {
		ws, converter := setUp(t)
		framework.WantEqual(t, "calls for the stored version", converter.calls.Load(), 0)
		v1, v2 := crdWidgetsIn(ws, "v1", "default"), crdWidgetsIn(ws, "v2", "default")
		list, err := v2.List(t.Context(), metav1.ListOptions{})
		framework.NoError(t, err, "list in v2")
		framework.WantEqual[any](t, "spec in v2", list.Items[0].Object["spec"], map[string]any{"paint": "red"})

		blue := crdWidget("one", map[string]any{"paint": "blue"})
		blue.SetAPIVersion("example.com/v2")
		_, err = v2.Apply(t.Context(), "one", blue, metav1.ApplyOptions{FieldManager: "painter"})
		framework.WantStatus(t, err, http.StatusConflict, ".spec.color")
		_, err = v2.Apply(t.Context(), "one", blue, metav1.ApplyOptions{FieldManager: "painter", Force: true})
		framework.NoError(t, err, "apply in v2")
		stored, err := v1.Get(t.Context(), "one", metav1.GetOptions{})
		framework.NoError(t, err, "get in v1")
		framework.WantEqual[any](t, "spec in v1", stored.Object["spec"], map[string]any{"color": "blue"})
	})

	t.Run("is not trusted", func(t *testing.T) {
		ws, converter := setUp(t)
		type response = apiextensionsv1.ConversionResponse
		get := func(tamper func(*response, *unstructured.Unstructured)) (*unstructured.Unstructured, error) {
			converter.tamper.Store(&tamper)
			return crdWidgetsIn(ws, "v2", "default").Get(t.Context(), "one", metav1.GetOptions{})
		}
		for want, tamper := range map[string]func(*response, *unstructured.Unstructured){
			"metadata.name":    func(_ *response, obj *unstructured.Unstructured) { obj.SetName("other") },
			"apiVersion":       func(_ *response, obj *unstructured.Unstructured) { obj.SetAPIVersion("example.com/v1") },
			"invalid metadata": func(_ *response, obj *unstructured.Unstructured) { obj.SetLabels(map[string]string{"a b": ""}) },
			"response.uid":     func(r *response, _ *unstructured.Unstructured) { r.UID = "other" },
			"0 objects":        func(r *response, _ *unstructured.Unstructured) { r.ConvertedObjects = nil },
			"out of paint":     func(r *response, _ *unstructured.Unstructured) { r.Result = metav1.Status{Message: "out of paint"} },
		} {
			_, err := get(tamper)
			framework.WantStatus(t, err, http.StatusInternalServerError, "conversion webhook", want)
		}
		got, err := get(func(_ *response, obj *unstructured.Unstructured) {
			obj.SetAnnotations(map[string]string{"kcp.io/cluster": "root", "note": "kept"})
			obj.SetFinalizers([]string{crdHold})
			obj.Object["undeclared"] = true
		})
		framework.NoError(t, err, "get an object whose metadata the webhook changed")
		framework.WantEqual(t, "annotations", got.GetAnnotations(), map[string]string{"kcp.io/cluster": ws.ID, "note": "kept"})
		framework.WantEqual(t, "finalizers", got.GetFinalizers(), nil)
		framework.WantEqual(t, "a field that v2 does not declare", got.Object["undeclared"], nil)
	})

	t.Run("cannot carry a create over to the CRD's successor", func(t *testing.T) {
		ws, converter := setUp(t)
		arrived, release := make(chan struct{}), make(chan struct{})
		stall := func(*apiextensionsv1.ConversionResponse, *unstructured.Unstructured) {
			converter.tamper.Store(nil)
			close(arrived)
			select {
			case <-release:
			case <-t.Context().Done():
			}
		}
		converter.tamper.Store(&stall)
		answer := make(chan error, 1)
		go func() {
			late := crdWidget("late", nil)
			late.SetAPIVersion("example.com/v2")
			_, err := crdWidgetsIn(ws, "v2", "default").Create(t.Context(), late, metav1.CreateOptions{})
			answer <- err
		}()
		select {
		case <-arrived:
		case err := <-answer:
			t.Fatalf("the create ended without a conversion: %v", err)
		}
		crdDelete(t, ws, crdWidgetsName)
		framework.EventuallyGone(t, crdsIn(ws).Get, crdWidgetsName)
		crdCreate(t, ws, crdWidgets(t))
		close(release)
		framework.WantStatus(t, <-answer, http.StatusNotFound, crdWidgetsName)
		framework.WantEqual(t, "the successor's objects", crdObjectNames(t, crdWidgetsIn(ws, "v1", "")), nil)
	})

	t.Run("blocks no deletion when it is down", func(t *testing.T) {
		for name, remove := range map[string]func(*framework.Workspace){
			"CRD": func(ws *framework.Workspace) {
				crdDelete(t, ws, crdWidgetsName)
				framework.EventuallyGone(t, crdsIn(ws).Get, crdWidgetsName)
			},
			"namespace": func(ws *framework.Workspace) {
				namespaces := ws.Kube(framework.Admin).CoreV1().Namespaces()
				framework.NoError(t, namespaces.Delete(t.Context(), "doomed", metav1.DeleteOptions{}), "delete the namespace")
				framework.EventuallyGone(t, namespaces.Get, "doomed")
			},
			"workspace": func(ws *framework.Workspace) { ws.Delete(t) },
		} {
			ws, converter := setUp(t)
			_, err := ws.Kube(framework.Admin).CoreV1().Namespaces().Create(t.Context(), &corev1.Namespace{ObjectMeta: metav1.ObjectMeta{Name: "doomed"}}, metav1.CreateOptions{})
			framework.NoError(t, err, "create a namespace")
			crdPut(t, crdWidgetsIn(ws, "v1", "doomed"), crdWidget("two", nil))
			// From here on no request can read the objects without the webhook.
			crdPatch(t, ws, crdWidgetsName, `[{"op": "replace", "path": "/spec/versions/0/served", "value": false},
				{"op": "replace", "path": "/spec/versions/0/storage", "value": false}, {"op": "replace", "path": "/spec/versions/1/storage", "value": true}]`)
			converter.Close()
			_, err = crdWidgetsIn(ws, "v2", "doomed").List(t.Context(), metav1.ListOptions{})
			framework.WantStatus(t, err, http.StatusInternalServerError, "conversion webhook")

			remove(ws)
			stored, err := server.At("*").Dynamic(framework.ShardAdmin).Resource(crdWidgetsResource("v1")).Namespace("doomed").List(t.Context(), metav1.ListOptions{})
			framework.NoError(t, err, "list what is stored")
			framework.WantEqual(t, "objects left by the deletion of the "+name, len(stored.Items), 0)
		}
	})
}

func TestCRDConversionWebhookIsGuarded(t *testing.T) {
	t.Parallel()
	ws, converter := framework.StartServer(t).NewWorkspace(t), crdStartConverter(t)

	behindService := converter.crd()
	behindService.Spec.Conversion.Webhook.ClientConfig = &apiextensionsv1.WebhookClientConfig{Service: &apiextensionsv1.ServiceReference{Namespace: "default", Name: "hook"}}
	_, err := crdsIn(ws).Create(t.Context(), behindService, metav1.CreateOptions{})
	framework.WantStatus(t, err, http.StatusUnprocessableEntity, "clientConfig.service", "a workspace has no Services")

	crdCreate(t, ws, converter.crd())
	crdPut(t, crdWidgetsIn(ws, "v1", "default"), crdWidget("one", nil))
	_, err = crdWidgetsIn(ws, "v2", "default").Get(t.Context(), "one", metav1.GetOptions{})
	framework.WantStatus(t, err, http.StatusInternalServerError, "--webhook-allowed-cidrs")
	framework.WantEqual(t, "calls to the webhook on loopback", converter.calls.Load(), 0)
}
