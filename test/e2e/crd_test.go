package e2e

import (
	"net/http"
	"os"
	"testing"

	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	apiextensionsclient "k8s.io/apiextensions-apiserver/pkg/client/clientset/clientset/typed/apiextensions/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/dynamic"
	"sigs.k8s.io/yaml"

	"arbor.dev/arbor/test/framework"
)

const (
	crdWidgetsName = "widgets.example.com"
	crdWidgetsFile = "testdata/crd/widgets.yaml"
)

type crdObject = apiextensionsv1.CustomResourceDefinition

func crdsIn(ws *framework.Workspace) apiextensionsclient.CustomResourceDefinitionInterface {
	return apiextensionsclient.NewForConfigOrDie(ws.Config(framework.Admin)).CustomResourceDefinitions()
}

func crdWidgets(t *testing.T) *crdObject {
	t.Helper()
	manifest, err := os.ReadFile(crdWidgetsFile)
	framework.NoError(t, err, "read the CRD")
	crd := &crdObject{}
	framework.NoError(t, yaml.UnmarshalStrict(manifest, crd), "decode the CRD")
	return crd
}

// crdOpen has one version, v1, whose objects may hold anything.
func crdOpen(group, plural, kind string) *crdObject {
	return &crdObject{
		ObjectMeta: metav1.ObjectMeta{Name: plural + "." + group},
		Spec: apiextensionsv1.CustomResourceDefinitionSpec{
			Group: group,
			Names: apiextensionsv1.CustomResourceDefinitionNames{Plural: plural, Kind: kind},
			Scope: apiextensionsv1.NamespaceScoped,
			Versions: []apiextensionsv1.CustomResourceDefinitionVersion{{
				Name: "v1", Served: true, Storage: true,
				Schema: &apiextensionsv1.CustomResourceValidation{
					OpenAPIV3Schema: &apiextensionsv1.JSONSchemaProps{Type: "object", XPreserveUnknownFields: new(true)},
				},
			}},
		},
	}
}

func crdCreate(t *testing.T, ws *framework.Workspace, crd *crdObject) *crdObject {
	t.Helper()
	created, err := crdsIn(ws).Create(t.Context(), crd, metav1.CreateOptions{})
	framework.NoError(t, err, "create the CRD %s", crd.Name)
	return created
}

func crdPatch(t *testing.T, ws *framework.Workspace, name, jsonPatch string, subresources ...string) *crdObject {
	t.Helper()
	crd, err := crdsIn(ws).Patch(t.Context(), name, types.JSONPatchType, []byte(jsonPatch), metav1.PatchOptions{}, subresources...)
	framework.NoError(t, err, "patch the CRD %s", name)
	return crd
}

// crdCondition is a condition's status and reason, as in "True NoConflicts".
func crdCondition(crd *crdObject, conditionType apiextensionsv1.CustomResourceDefinitionConditionType) string {
	for _, c := range crd.Status.Conditions {
		if c.Type == conditionType {
			return string(c.Status) + " " + c.Reason
		}
	}
	return "absent"
}

func crdWidgetsResource(version string) schema.GroupVersionResource {
	return schema.GroupVersionResource{Group: "example.com", Version: version, Resource: "widgets"}
}

func crdWidgetsIn(ws *framework.Workspace, version, namespace string) dynamic.ResourceInterface {
	return ws.Dynamic(framework.Admin).Resource(crdWidgetsResource(version)).Namespace(namespace)
}

func crdWidget(name string, spec map[string]any, finalizers ...string) *unstructured.Unstructured {
	widget := &unstructured.Unstructured{Object: map[string]any{"apiVersion": "example.com/v1", "kind": "Widget"}}
	if spec != nil {
		widget.Object["spec"] = spec
	}
	widget.SetName(name)
	widget.SetFinalizers(finalizers)
	return widget
}

func crdPut(t *testing.T, objects dynamic.ResourceInterface, obj *unstructured.Unstructured) *unstructured.Unstructured {
	t.Helper()
	created, err := objects.Create(t.Context(), obj, metav1.CreateOptions{})
	framework.NoError(t, err, "create %s %s", obj.GetKind(), obj.GetName())
	return created
}

func crdObjectNames(t *testing.T, objects dynamic.ResourceInterface) (names []string) {
	t.Helper()
	list, err := objects.List(t.Context(), metav1.ListOptions{})
	framework.NoError(t, err, "list custom objects")
	for _, item := range list.Items {
		names = append(names, item.GetName())
	}
	return names
}

func TestCRDIsUsableAtOnce(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	crd := crdCreate(t, ws, crdWidgets(t))
	framework.WantEqual(t, "NamesAccepted", crdCondition(crd, apiextensionsv1.NamesAccepted), "True NoConflicts")
	framework.WantEqual(t, "Established", crdCondition(crd, apiextensionsv1.Established), "True InitialNamesAccepted")

	widgets := crdWidgetsIn(ws, "v1", "default")
	widget := crdPut(t, widgets, crdWidget("first", map[string]any{"color": "red", "weight": "light"}))
	framework.WantEqual[any](t, "spec", widget.Object["spec"], map[string]any{"color": "red", "replicas": int64(1)})

	// The answer to the create is current, so it can be the base of an update.
	for _, version := range crd.Spec.Versions {
		version.Schema.OpenAPIV3Schema.Properties["spec"].Properties["weight"] = apiextensionsv1.JSONSchemaProps{Type: "string"}
	}
	_, err := crdsIn(ws).Update(t.Context(), crd, metav1.UpdateOptions{})
	framework.NoError(t, err, "add a field")
	widget = crdPut(t, widgets, crdWidget("second", map[string]any{"weight": "light"}))
	framework.WantEqual[any](t, "spec under the new schema", widget.Object["spec"], map[string]any{"weight": "light", "replicas": int64(1)})
}

func TestCRDWithKubectl(t *testing.T) {
	t.Parallel()
	kubectl := framework.NewWorkspace(t).Kubectl(t, framework.Admin)
	manifest, err := os.ReadFile(crdWidgetsFile)
	framework.NoError(t, err, "read the CRD")
	kubectl.Apply(string(manifest))
	kubectl.Apply(`{"apiVersion": "example.com/v1", "kind": "Widget", "metadata": {"name": "one"}, "spec": {"color": "teal"}}`)

	framework.WantContains(t, kubectl.Run("get", "wd"), "COLOR", "teal")
	framework.WantEqual(t, "the category", kubectl.Run("get", "toys", "-o", "name"), "widget.example.com/one")
	kubectl.Run("scale", "wd/one", "--replicas=3")
	framework.WantEqual(t, "replicas", kubectl.Run("get", "wd/one", "-o", "jsonpath={.spec.replicas}"), "3")
	for _, source := range []string{"plaintext", "plaintext-openapiv2"} {
		framework.WantContains(t, kubectl.Run("explain", "widgets.spec.color", "--output", source), "The paint on the widget.")
	}
	misspelt := `{"apiVersion": "example.com/v1", "kind": "Widget", "metadata": {"name": "two"}, "spec": {"colour": "teal"}}`
	framework.WantContains(t, kubectl.WithStdin(misspelt).Fail("apply", "-f", "-"), `unknown field "spec.colour"`)
	kubectl.Run("delete", "crd", crdWidgetsName)
	kubectl.Fail("get", "widgets")
}

func TestCRDDryRunsNameTheCluster(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	dryRun := []string{metav1.DryRunAll}
	forged := map[string]string{"kcp.io/cluster": "root"}

	crd := crdWidgets(t)
	crd.Annotations = forged
	answer, err := crdsIn(ws).Create(t.Context(), crd, metav1.CreateOptions{DryRun: dryRun})
	framework.NoError(t, err, "create a CRD in a dry run")
	framework.WantEqual(t, "the CRD's cluster", answer.Annotations["kcp.io/cluster"], ws.ID)
	widgets := crdWidgetsIn(ws, "v1", "default")
	_, err = widgets.List(t.Context(), metav1.ListOptions{})
	framework.WantStatus(t, err, http.StatusNotFound)

	crdCreate(t, ws, crd)
	widget := crdWidget("one", nil)
	widget.SetAnnotations(forged)
	created, err := widgets.Create(t.Context(), widget, metav1.CreateOptions{DryRun: dryRun})
	framework.NoError(t, err, "create a widget in a dry run")
	framework.WantEqual(t, "the cluster of a create", created.GetAnnotations()["kcp.io/cluster"], ws.ID)

	widget = crdPut(t, widgets, widget)
	widget.SetAnnotations(forged)
	updated, err := widgets.Update(t.Context(), widget, metav1.UpdateOptions{DryRun: dryRun})
	framework.NoError(t, err, "update a widget in a dry run")
	framework.WantEqual(t, "the cluster of an update", updated.GetAnnotations()["kcp.io/cluster"], ws.ID)
}

func TestCRDRulesRatchet(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	crdCreate(t, ws, crdWidgets(t))
	widgets := crdWidgetsIn(ws, "v1", "default")
	crdPut(t, widgets, crdWidget("old", map[string]any{"color": "magenta"}))
	crdPatch(t, ws, crdWidgetsName, `[{"op": "remove", "path": "/spec/versions/1"},
		{"op": "add", "path": "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/color/x-kubernetes-validations",
		"value": [{"rule": "self == 'red'", "message": "only red"}]}]`)

	_, err := widgets.Patch(t.Context(), "old", types.MergePatchType, []byte(`{"spec": {"replicas": 2}}`), metav1.PatchOptions{})
	framework.NoError(t, err, "change another field of an object that breaks the new rule")
	_, err = widgets.Patch(t.Context(), "old", types.MergePatchType, []byte(`{"spec": {"color": "green"}}`), metav1.PatchOptions{})
	framework.WantStatus(t, err, http.StatusUnprocessableEntity, "only red")
}

func TestCRDApplySurvivesTheRemovalOfAVersion(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	crdCreate(t, ws, crdWidgets(t))
	beta := crdWidget("one", map[string]any{"color": "red"})
	beta.SetAPIVersion("example.com/v1beta1")
	_, err := crdWidgetsIn(ws, "v1beta1", "default").Apply(t.Context(), "one", beta, metav1.ApplyOptions{FieldManager: "early"})
	framework.NoError(t, err, "apply in v1beta1")
	crdPatch(t, ws, crdWidgetsName, `[{"op": "remove", "path": "/spec/versions/1"}]`)

	applied, err := crdWidgetsIn(ws, "v1", "default").Apply(t.Context(), "one", crdWidget("one", map[string]any{"serial": "s"}), metav1.ApplyOptions{FieldManager: "late"})
	framework.NoError(t, err, "apply in v1")
	framework.WantEqual[any](t, "spec", applied.Object["spec"], map[string]any{"color": "red", "serial": "s", "replicas": int64(1)})
}
