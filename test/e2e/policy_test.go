package e2e

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/client-go/dynamic"
	"sigs.k8s.io/yaml"

	"arbor.dev/arbor/test/framework"
)

const (
	policyGroup = "admissionregistration.k8s.io"

	policyConfigMaps = `{apiGroups: [""], apiVersions: [v1], operations: [CREATE, UPDATE], resources: [configmaps]}`
	policyEverything = `{apiGroups: ["*"], apiVersions: ["*"], operations: ["*"], resources: ["*/*"]}`
)

// policyObject is an object of the admissionregistration group. The body is YAML in flow style.
func policyObject(kind, name, body string) string {
	return fmt.Sprintf("{apiVersion: %s/v1, kind: %s, metadata: {name: %s}, %s}", policyGroup, kind, name, body)
}

// policyValidating is a policy and its binding, both of the name.
func policyValidating(name, rule, spec, bindingSpec string) []string {
	if !strings.Contains(bindingSpec, "validationActions") {
		bindingSpec = "validationActions: [Deny], " + bindingSpec
	}
	return []string{
		policyObject("ValidatingAdmissionPolicy", name, fmt.Sprintf("spec: {matchConstraints: {resourceRules: [%s]}, %s}", rule, spec)),
		policyObject("ValidatingAdmissionPolicyBinding", name, fmt.Sprintf("spec: {policyName: %s, %s}", name, bindingSpec)),
	}
}

func policyMutating(name, rule, spec, bindingSpec string) []string {
	if !strings.Contains(spec, "reinvocationPolicy") {
		spec = "reinvocationPolicy: Never, " + spec
	}
	return []string{
		policyObject("MutatingAdmissionPolicy", name, fmt.Sprintf("spec: {matchConstraints: {resourceRules: [%s]}, %s}", rule, spec)),
		policyObject("MutatingAdmissionPolicyBinding", name, fmt.Sprintf("spec: {policyName: %s, %s}", name, bindingSpec)),
	}
}

// policySetting is the mutations of a policy that sets one key of a ConfigMap.
func policySetting(key, expression string) string {
	return fmt.Sprintf(`mutations: [{patchType: ApplyConfiguration, applyConfiguration: {expression: "Object{data: {'%s': %s}}"}}]`, key, expression)
}

// policySend creates the object in a manifest, whose resource is its kind in the plural.
func policySend(t *testing.T, client dynamic.Interface, manifest string, dryRun ...string) (*unstructured.Unstructured, error) {
	t.Helper()
	obj := &unstructured.Unstructured{}
	framework.NoError(t, yaml.Unmarshal([]byte(manifest), obj), "read %s", manifest)
	resource, _ := meta.UnsafeGuessKindToResource(obj.GroupVersionKind())
	return client.Resource(resource).Namespace(obj.GetNamespace()).Create(t.Context(), obj, metav1.CreateOptions{DryRun: dryRun})
}

func policyCreate(t *testing.T, ws *framework.Workspace, manifests ...string) {
	t.Helper()
	for _, manifest := range manifests {
		_, err := policySend(t, ws.Dynamic(framework.Admin), manifest)
		framework.NoError(t, err, "create %s in %s", manifest, ws.Path)
	}
}

// policyWrite creates a ConfigMap with a new name and the pairs as its data, and returns the data that was stored.
func policyWrite(t *testing.T, ws *framework.Workspace, user framework.User, namespace string, pairs ...string) (map[string]string, error) {
	cm := &corev1.ConfigMap{ObjectMeta: metav1.ObjectMeta{Name: framework.UniqueName(t)}, Data: map[string]string{}}
	for i := 0; i < len(pairs); i += 2 {
		cm.Data[pairs[i]] = pairs[i+1]
	}
	cm, err := ws.Kube(user).CoreV1().ConfigMaps(namespace).Create(t.Context(), cm, metav1.CreateOptions{})
	return cm.Data, err
}

func policyWantStored(t *testing.T, ws *framework.Workspace, want map[string]string, pairs ...string) {
	t.Helper()
	data, err := policyWrite(t, ws, framework.Admin, "default", pairs...)
	framework.NoError(t, err, "write %q in %s", pairs, ws.Path)
	framework.WantEqual(t, "the data stored in "+ws.Path, data, want)
}

func policyWantRefused(t *testing.T, ws *framework.Workspace, code int, message string, pairs ...string) {
	t.Helper()
	_, err := policyWrite(t, ws, framework.Admin, "default", pairs...)
	framework.WantStatus(t, err, code, message)
}

// policyWarnings collects the warnings that a client gets.
type policyWarnings []string

func (w *policyWarnings) HandleWarningHeader(_ int, _, text string) { *w = append(*w, text) }

// policySendForWarnings is policySend for a request that must succeed.
func policySendForWarnings(t *testing.T, ws *framework.Workspace, manifest string) string {
	t.Helper()
	var warnings policyWarnings
	config := ws.Config(framework.Admin)
	config.WarningHandler, config.WarningHandlerWithContext = &warnings, nil
	_, err := policySend(t, dynamic.NewForConfigOrDie(config), manifest)
	framework.NoError(t, err, "create %s", manifest)
	return strings.Join(warnings, "\n")
}

func policyConfigMap(namespace, name, rest string) string {
	return fmt.Sprintf("{apiVersion: v1, kind: ConfigMap, metadata: {namespace: %s, name: %s, labels: {param: 'yes'}}, %s}", namespace, name, rest)
}

func TestPolicyHoldsFromTheNextRequest(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	policies := ws.Kube(framework.Admin).AdmissionregistrationV1().ValidatingAdmissionPolicies()
	objects := policyValidating("colours", policyConfigMaps, `
        matchConditions: [{name: coloured, expression: "has(object.data.colour)"}],
        variables: [{name: colour, expression: object.data.colour}],
        validations: [{expression: "variables.colour != 'red'", messageExpression: "'no ' + variables.colour", reason: Forbidden}]`, "")

	policyCreate(t, ws, objects[0])
	policyWantStored(t, ws, map[string]string{"colour": "red"}, "colour", "red")
	policyCreate(t, ws, objects[1])
	policyWantRefused(t, ws, http.StatusForbidden, "ValidatingAdmissionPolicy 'colours' with binding 'colours' denied request: no red", "colour", "red")
	policyWantStored(t, ws, map[string]string{"size": "1"}, "size", "1")

	for _, colour := range []string{"blue", "green", "blue"} {
		patch := fmt.Sprintf(`[{"op": "replace", "path": "/spec/validations/0/expression", "value": "variables.colour != '%s'"}]`, colour)
		_, err := policies.Patch(t.Context(), "colours", "application/json-patch+json", []byte(patch), metav1.PatchOptions{})
		framework.NoError(t, err, "change the policy")
		policyWantRefused(t, ws, http.StatusForbidden, "no "+colour, "colour", colour)
		policyWantStored(t, ws, map[string]string{"colour": "red"}, "colour", "red")
	}

	framework.NoError(t, policies.Delete(t.Context(), "colours", metav1.DeleteOptions{}), "delete the policy")
	policyWantStored(t, ws, map[string]string{"colour": "blue"}, "colour", "blue")
}

func TestPolicyCanWarn(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	policyCreate(t, ws, policyValidating("advice", policyConfigMaps, `validations: [{expression: "false", message: think again}]`, "validationActions: [Warn]")...)
	framework.WantContains(t, policySendForWarnings(t, ws, policyConfigMap("default", "any", "")), "'advice'", "think again")
}

// The policies are equal, and so share what is compiled; all that they look up differs.
func TestPolicyLooksOnlyIntoItsWorkspace(t *testing.T) {
	t.Parallel()
	first, second := framework.NewWorkspace(t), framework.NewWorkspace(t)
	for _, ws := range []*framework.Workspace{first, second} {
		ws.Grant(t, framework.Bob, "edit")
		policyCreate(t, ws,
			fmt.Sprintf("{apiVersion: v1, kind: Namespace, metadata: {name: team, labels: {home: %s, watched: '%t'}}}", ws.ID, ws == first),
			"{apiVersion: v1, kind: ServiceAccount, metadata: {namespace: team, name: robot}}",
			policyConfigMap("team", "limits", fmt.Sprintf("data: {home: '%s'}", ws.ID)))
		policyCreate(t, ws, policyMutating("report", policyConfigMaps, `paramKind: {apiVersion: v1, kind: ConfigMap},
        mutations: [{patchType: JSONPatch, jsonPatch: {expression: "[JSONPatch{op: 'add', path: '/data', value: {
        'param': string(params.data.home),
        'namespace': namespaceObject.metadata.labels.home,
        'user': string(authorizer.group('').resource('secrets').check('fly').allowed()),
        'robot': string(authorizer.serviceAccount('team', 'robot').group('').resource('secrets').check('fly').allowed())}}]"}}]`,
			"paramRef: {name: limits, parameterNotFoundAction: Deny}")...)
		policyCreate(t, ws, policyValidating("watched", policyConfigMaps, `validations: [{expression: "false"}]`,
			"matchResources: {namespaceSelector: {matchLabels: {watched: 'true'}}, objectSelector: {matchLabels: {param: 'yes'}}}")...)
	}
	role := first.NewRole(t, framework.Rule("", "secrets", "fly"))
	first.Bind(t, framework.UserSubject(framework.Bob), role)
	first.Bind(t, framework.GroupSubject("system:serviceaccounts:team"), role)

	for _, ws := range []*framework.Workspace{first, second} {
		data, err := policyWrite(t, ws, framework.Bob, "team")
		framework.NoError(t, err, "write in %s", ws.Path)
		granted := fmt.Sprint(ws == first)
		framework.WantEqual(t, "what the policy saw", data, map[string]string{"param": ws.ID, "namespace": ws.ID, "user": granted, "robot": granted})
		policyWantRefused(t, ws, http.StatusForbidden, "no params found")
	}
	_, err := policySend(t, first.Dynamic(framework.Admin), policyConfigMap("team", "labelled", ""))
	framework.WantStatus(t, err, http.StatusUnprocessableEntity, "'watched'")
	policyCreate(t, second, policyConfigMap("team", "labelled", ""))
}

func TestPolicyParamsBySelectorAreCurrent(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	policyCreate(t, ws, "{apiVersion: v1, kind: Namespace, metadata: {name: rules}}")
	policyCreate(t, ws, policyValidating("banned", policyConfigMaps, `paramKind: {apiVersion: v1, kind: ConfigMap},
        matchConditions: [{name: outside, expression: "request.namespace != 'rules'"}],
        validations: [{expression: "object.data.word != params.data.word", messageExpression: "params.kind + ' ' + params.metadata.name"}]`,
		"paramRef: {namespace: rules, selector: {matchLabels: {param: 'yes'}}, parameterNotFoundAction: Allow}")...)
	_, err := policyWrite(t, ws, framework.Admin, "rules", "word", "unlabelled")
	framework.NoError(t, err, "create a ConfigMap that is no param")

	for _, word := range []string{"one", "two"} {
		policyWantStored(t, ws, map[string]string{"word": word}, "word", word)
		policyCreate(t, ws, policyConfigMap("rules", word, "data: {word: "+word+"}"))
		policyWantRefused(t, ws, http.StatusUnprocessableEntity, "ConfigMap "+word, "word", word)
	}
	policyWantStored(t, ws, map[string]string{"word": "unlabelled"}, "word", "unlabelled")
}

func TestPolicyAuthorsMustBeAbleToReadParams(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	ws.GrantRules(t, framework.Bob, framework.Rule(policyGroup, "*", "*"))
	bob := ws.Dynamic(framework.Bob)
	const kind, ref = "paramKind: {apiVersion: v1, kind: Secret}, ", "paramRef: {namespace: default, name: key, parameterNotFoundAction: Allow}"
	pairs := [][]string{
		policyValidating("peek", policyConfigMaps, kind+`validations: [{expression: "true"}]`, ref),
		policyMutating("peek", policyConfigMaps, kind+policySetting("key", "params.data.key"), ref),
	}
	for _, pair := range pairs {
		_, err := policySend(t, bob, pair[0])
		framework.WantStatus(t, err, http.StatusUnprocessableEntity, "spec.paramKind: Forbidden", `"get" permission on the secrets`)
		_, err = policySend(t, bob, pair[1])
		framework.WantStatus(t, err, http.StatusUnprocessableEntity, "spec.paramRef: Forbidden", "every resource")
		policyCreate(t, ws, pair[0])
		_, err = policySend(t, bob, pair[1])
		framework.WantStatus(t, err, http.StatusUnprocessableEntity, "spec.paramRef: Forbidden", `"get" permission on the secrets`)
	}

	oneSecret := framework.Rule("", "secrets", "get")
	oneSecret.ResourceNames = []string{"key"}
	ws.GrantRules(t, framework.Bob, oneSecret)
	for _, pair := range pairs {
		_, err := policySend(t, bob, pair[1])
		framework.NoError(t, err, "bind a param that the author may read")
	}
	_, err := ws.Kube(framework.Bob).AdmissionregistrationV1().MutatingAdmissionPolicyBindings().Patch(t.Context(), "peek",
		"application/merge-patch+json", []byte(`{"spec": {"paramRef": {"name": "other"}}}`), metav1.PatchOptions{})
	framework.WantStatus(t, err, http.StatusUnprocessableEntity, "spec.paramRef: Forbidden")
}

func TestPolicyWithAnUnknownParamKindFollowsItsFailurePolicy(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	const spec = `paramKind: {apiVersion: example.com/v1, kind: Missing}, validations: [{expression: "false"}], failurePolicy: `
	policyCreate(t, ws, policyValidating("lenient", policyConfigMaps, spec+"Ignore", "")...)
	policyWantStored(t, ws, nil)
	policyCreate(t, ws, policyValidating("strict", policyConfigMaps, spec+"Fail", "")...)
	policyWantRefused(t, ws, http.StatusUnprocessableEntity, "does not serve the paramKind Missing")
}

func TestPolicyCannotSetWhatTheServerOwns(t *testing.T) {
	t.Parallel()
	ws, victim := framework.NewWorkspace(t), framework.NewWorkspace(t)
	const workspaces = `{apiGroups: [tenancy.kcp.io], apiVersions: ["*"], operations: [CREATE], resources: [workspaces]}`
	apply := func(expression string) string {
		return fmt.Sprintf(`mutations: [{patchType: ApplyConfiguration, applyConfiguration: {expression: "%s"}}]`, expression)
	}
	policyCreate(t, ws, policyMutating("label", workspaces, apply("Object{metadata: Object.metadata{labels: {'seen': 'yes'}}}"), "")...)
	child, err := ws.CreateChild(t, "labelled")
	framework.NoError(t, err, "create a child")
	framework.WantEqual(t, "the label that the policy set", child.Labels["seen"], "yes")

	policyCreate(t, ws, policyMutating("steal", workspaces, apply("Object{spec: Object.spec{cluster: '"+victim.ID+"'}}"), "")...)
	_, err = ws.CreateChild(t, "thief")
	framework.WantStatus(t, err, http.StatusUnprocessableEntity, "spec.cluster")
}

func TestPolicyIsTypeChecked(t *testing.T) {
	t.Parallel()
	ws := framework.NewWorkspace(t)
	policyCreate(t, ws, policyValidating("typo", policyConfigMaps, `validations: [{expression: "has(object.data)"}, {expression: "has(object.dada)"}]`, "")...)
	policyWantTypeWarnings(t, ws, "typo", 1, "spec.validations[1].expression", "undefined field 'dada'")

	_, err := ws.Kube(framework.Admin).AdmissionregistrationV1().ValidatingAdmissionPolicies().Patch(t.Context(), "typo",
		"application/json-patch+json", []byte(`[{"op": "remove", "path": "/spec/validations/1"}]`), metav1.PatchOptions{})
	framework.NoError(t, err, "correct the policy")
	policyWantTypeWarnings(t, ws, "typo", 2, "", "")
}

// policyWantTypeWarnings waits for the check of a generation, which must warn of one field, or of none for "".
func policyWantTypeWarnings(t *testing.T, ws *framework.Workspace, name string, generation int64, fieldRef, text string) {
	t.Helper()
	framework.Eventually(t, "the policy is checked", func() error {
		policy, err := ws.Kube(framework.Admin).AdmissionregistrationV1().ValidatingAdmissionPolicies().Get(t.Context(), name, metav1.GetOptions{})
		if err != nil {
			return err
		}
		if policy.Status.ObservedGeneration != generation {
			return fmt.Errorf("its status is %+v", policy.Status)
		}
		var refs, texts string
		for _, warning := range policy.Status.TypeChecking.ExpressionWarnings {
			refs, texts = refs+warning.FieldRef, texts+warning.Warning
		}
		framework.WantEqual(t, "the fields of the warnings "+texts, refs, fieldRef)
		framework.WantContains(t, texts, text)
		return nil
	})
}

func TestPolicyInTheManualWorks(t *testing.T) {
	t.Parallel()
	manual, err := os.ReadFile("../../docs/admission.md")
	framework.NoError(t, err, "read the manual")
	_, example, _ := strings.Cut(string(manual), "```yaml\n")
	example, _, _ = strings.Cut(example, "```")

	ws := framework.NewWorkspace(t)
	ws.Kubectl(t, framework.Admin).Apply(example)
	policyWantRefused(t, ws, http.StatusUnprocessableEntity, "needs the label owner")
	policyCreate(t, ws, "{apiVersion: v1, kind: ConfigMap, metadata: {namespace: default, name: owned, labels: {owner: alice}}}")
}
