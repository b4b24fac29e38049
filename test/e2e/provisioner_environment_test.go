//go:build linux

package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/metadata"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/util/retry"

	"arbor.dev/arbor/sdk/apis/conditions"
	envv1alpha1 "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
	"arbor.dev/arbor/sdk/client"
	"arbor.dev/arbor/test/framework"
)

type provSpec = envv1alpha1.EnvironmentSpec

func provClient(t *testing.T, config *rest.Config) client.Cluster {
	t.Helper()
	arbor, err := client.New(config)
	framework.NoError(t, err, "make a client")
	_, path := client.SplitURL(config.Host)
	return arbor.Cluster(path)
}

func (s *provSite) templates(t *testing.T) client.Resource[*envv1alpha1.EnvironmentTemplate, *envv1alpha1.EnvironmentTemplateList] {
	return provClient(t, s.arbor.Root().Config(framework.Admin)).EnvironmentTemplates(envv1alpha1.DefaultSharedNamespace)
}

// provTenant is a user in a namespace of a workspace that they administer.
type provTenant struct {
	site      *provSite
	workspace *framework.Workspace
	user      framework.User
	config    *rest.Config
	namespace string
}

func (s *provSite) newTenant(t *testing.T, options ...framework.WorkspaceOption) provTenant {
	t.Helper()
	return s.tenantIn(t, s.arbor.NewWorkspace(t, options...), framework.NewUser(t))
}

func (s *provSite) tenantIn(t *testing.T, workspace *framework.Workspace, user framework.User) provTenant {
	t.Helper()
	workspace.Grant(t, user, "cluster-admin")
	return provTenant{site: s, workspace: workspace, user: user, config: workspace.Config(user), namespace: "default"}
}

// provEnvironment is an Environment as it was last read.
type provEnvironment struct {
	*envv1alpha1.Environment
	tenant provTenant
	api    client.ResourceWithStatus[*envv1alpha1.Environment, *envv1alpha1.EnvironmentList]
}

func (u provTenant) create(t *testing.T, name string, options ...func(*provSpec)) *provEnvironment {
	t.Helper()
	e := &provEnvironment{tenant: u, api: provClient(t, u.config).Environments(u.namespace)}
	e.Environment = &envv1alpha1.Environment{ObjectMeta: metav1.ObjectMeta{Name: name}}
	for _, option := range options {
		option(&e.Spec)
	}
	var err error
	e.Environment, err = e.api.Create(t.Context(), e.Environment, metav1.CreateOptions{})
	framework.NoError(t, err, "create the Environment %s", name)
	return e
}

func (e *provEnvironment) edit(t *testing.T, change func(*provSpec)) *provEnvironment {
	t.Helper()
	framework.NoError(t, retry.RetryOnConflict(retry.DefaultBackoff, func() error {
		current, err := e.api.Get(t.Context(), e.Name, metav1.GetOptions{})
		if err == nil {
			change(&current.Spec)
			_, err = e.api.Update(t.Context(), current, metav1.UpdateOptions{})
		}
		return err
	}), "edit the Environment %s", e.Name)
	return e
}

func provStart(spec *provSpec) { spec.DesiredStatus = envv1alpha1.DesiredRunning }
func provStop(spec *provSpec)  { spec.DesiredStatus = envv1alpha1.DesiredStopped }

func provWithImage(image string) func(*provSpec) { return func(spec *provSpec) { spec.Image = image } }

// until waits for a status that is about the present spec and passes check.
func (e *provEnvironment) until(t *testing.T, what string, check func() bool) *provEnvironment {
	t.Helper()
	framework.Eventually(t, fmt.Sprintf("the Environment %s %s", e.Name, what), func() error {
		current, err := e.api.Get(t.Context(), e.Name, metav1.GetOptions{})
		if err != nil {
			return err
		}
		if e.Environment = current; e.Status.ObservedGeneration != e.Generation || !check() {
			return fmt.Errorf("at generation %d its status is %+v", e.Generation, e.Status)
		}
		return nil
	})
	return e
}

func (e *provEnvironment) condition(kind conditions.ConditionType) conditions.Condition {
	if c := e.Status.Conditions.Get(kind); c != nil {
		return *c
	}
	return conditions.Condition{}
}

func (e *provEnvironment) await(t *testing.T, phase envv1alpha1.EnvironmentPhase, reason string, fragments ...string) *provEnvironment {
	t.Helper()
	e.until(t, fmt.Sprintf("is %s for the reason %s", phase, reason), func() bool {
		return e.Status.Phase == phase && e.condition("Ready").Reason == reason
	})
	framework.WantContains(t, e.condition("Ready").Message, fragments...)
	return e
}

func (e *provEnvironment) running(t *testing.T) *provEnvironment {
	t.Helper()
	return e.await(t, envv1alpha1.PhaseRunning, "Running")
}

func (e *provEnvironment) stop(t *testing.T) *provEnvironment {
	t.Helper()
	return e.edit(t, provStop).await(t, envv1alpha1.PhaseStopped, "Stopped")
}

func (e *provEnvironment) awaitEvent(t *testing.T, eventType, reason string) {
	t.Helper()
	framework.Eventually(t, "there is an Event "+reason, func() error {
		events, err := e.tenant.workspace.Kube(e.tenant.user).CoreV1().Events(e.Namespace).List(t.Context(), metav1.ListOptions{})
		if err == nil && !slices.ContainsFunc(events.Items, func(event corev1.Event) bool {
			return event.InvolvedObject.UID == e.UID && event.Type == eventType && event.Reason == reason
		}) {
			err = fmt.Errorf("there are: %+v", events.Items)
		}
		return err
	})
}

func (e *provEnvironment) pod(t *testing.T) *corev1.Pod {
	t.Helper()
	pod, err := e.tenant.site.kube.CoreV1().Pods(e.Status.Namespace).Get(t.Context(), e.Status.CanonicalID, metav1.GetOptions{})
	framework.NoError(t, err, "get the pod of %s", e.Name)
	return pod
}

// objects returns the UIDs of what the Environment has on the compute cluster, by "resource/name" with ID for its canonical ID.
func (e *provEnvironment) objects(t *testing.T, resources ...string) map[string]types.UID {
	t.Helper()
	if len(resources) == 0 {
		resources = []string{"pods", "services", "configmaps", "secrets", "persistentvolumeclaims", "networkpolicies"}
	}
	partial, found := metadata.NewForConfigOrDie(e.tenant.site.server.Config(framework.Admin)), map[string]types.UID{}
	for _, resource := range resources {
		location := schema.GroupVersionResource{Version: "v1", Resource: resource}
		if resource == "networkpolicies" {
			location.Group = "networking.k8s.io"
		}
		list, err := partial.Resource(location).Namespace(e.Status.Namespace).List(t.Context(), metav1.ListOptions{})
		framework.NoError(t, err, "list %s", resource)
		for _, object := range list.Items {
			if strings.Contains(object.Name, e.Status.CanonicalID) {
				found[resource+"/"+strings.ReplaceAll(object.Name, e.Status.CanonicalID, "ID")] = object.UID
			}
		}
	}
	return found
}

// revisions returns the status of each revision of the release, as "1 deployed".
func (e *provEnvironment) revisions(t *testing.T) (revisions []string) {
	t.Helper()
	list, err := e.tenant.site.kube.CoreV1().Secrets(e.Status.Namespace).
		List(t.Context(), metav1.ListOptions{LabelSelector: "owner=helm,name=" + e.Status.CanonicalID})
	framework.NoError(t, err, "list the revisions")
	for _, secret := range list.Items {
		revisions = append(revisions, secret.Labels["version"]+" "+secret.Labels["status"])
	}
	return revisions
}

func (e *provEnvironment) delete(t *testing.T) {
	t.Helper()
	framework.NoError(t, e.api.Delete(t.Context(), e.Name, metav1.DeleteOptions{}), "delete the Environment %s", e.Name)
}

// vanish deletes the Environment and strips its finalizer, as an admin of its workspace can.
func (e *provEnvironment) vanish(t *testing.T) {
	t.Helper()
	e.delete(t)
	_, err := e.api.Patch(t.Context(), e.Name, types.MergePatchType, []byte(`{"metadata":{"finalizers":null}}`), metav1.PatchOptions{})
	framework.NoError(t, err, "strip the finalizer of %s", e.Name)
}

// awaitNoTrace waits for the ledger's entry to go, which is the last thing to.
func (e *provEnvironment) awaitNoTrace(t *testing.T) {
	t.Helper()
	framework.EventuallyGone(t, e.tenant.site.kube.CoreV1().ConfigMaps(provNamespace).Get, e.Status.CanonicalID)
	framework.WantEqual(t, "what is left on the compute cluster", e.objects(t), nil)
}
