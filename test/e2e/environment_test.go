package e2e

import (
	"fmt"
	"net/http"
	"os"
	"testing"

	"github.com/kcp-dev/logicalcluster/v3"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/yaml"

	envapi "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
	"arbor.dev/arbor/sdk/client"
	"arbor.dev/arbor/test/framework"
)

// This file has the shorthands for Environments and their templates.

const (
	envSamples = "../../config/samples/environments/"
	envGroup   = "/apis/environments.arbor.dev/v1alpha1"
	envPath    = envGroup + "/namespaces/default/environments"
	envShared  = "arbor-shared"
	// envTeam is the spec that the standard template asks for.
	envTeam = "env: [{name: TEAM_ID, value: team-a1}]"
	envStop = `{"spec":{"desiredStatus":"Stopped"}}`
)

func envSample(t *testing.T, name string) string {
	t.Helper()
	manifest, err := os.ReadFile(envSamples + name)
	framework.NoError(t, err, "read the sample")
	return string(manifest)
}

// envDesk is one user's way to the Environments in a workspace's default namespace.
type envDesk struct {
	client.ResourceWithStatus[*envapi.Environment, *envapi.EnvironmentList]
	cluster client.Cluster
	ws      *framework.Workspace
	user    framework.User
}

func envsIn(t *testing.T, ws *framework.Workspace, user framework.User) envDesk {
	t.Helper()
	c, err := client.New(ws.Config(user))
	framework.NoError(t, err, "make a client")
	cluster := c.Cluster(logicalcluster.NewPath(ws.Path))
	return envDesk{ResourceWithStatus: cluster.Environments("default"), cluster: cluster, ws: ws, user: user}
}

// envManifest takes the spec's members in YAML's flow style.
func envManifest(name, spec string) string {
	return fmt.Sprintf("---\n{apiVersion: environments.arbor.dev/v1alpha1, kind: Environment, metadata: {name: %s, labels: {cost-center: c1}}, spec: {%s}}", name, spec)
}

// post sends the text as it is, so that numbers stay numbers.
func (d envDesk) post(t *testing.T, path, manifest string) framework.Response {
	t.Helper()
	return d.ws.Do(t, d.user, framework.Request{Method: http.MethodPost, Path: path, Body: manifest, Header: http.Header{"Content-Type": {"application/yaml"}}})
}

func (d envDesk) try(t *testing.T, spec string) framework.Response {
	t.Helper()
	return d.post(t, envPath+"?dryRun=All", envManifest("trial", spec))
}

func (d envDesk) create(t *testing.T, name, spec string) *envapi.Environment {
	t.Helper()
	env := &envapi.Environment{}
	d.post(t, envPath, envManifest(name, spec)).WantCode(t, http.StatusCreated).Decode(t, env)
	return env
}

func (d envDesk) merge(t *testing.T, name, patch string, subresource ...string) (*envapi.Environment, error) {
	return d.Patch(t.Context(), name, types.MergePatchType, []byte(patch), metav1.PatchOptions{}, subresource...)
}

func (d envDesk) mustMerge(t *testing.T, name, patch string, subresource ...string) *envapi.Environment {
	t.Helper()
	env, err := d.merge(t, name, patch, subresource...)
	framework.NoError(t, err, "patch %s with %s", name, patch)
	return env
}

// putTemplate creates a template, and its namespace if need be.
func (d envDesk) putTemplate(t *testing.T, namespace, name, labels, spec string) {
	t.Helper()
	d.post(t, "/api/v1/namespaces", "metadata: {name: "+namespace+"}")
	d.post(t, envGroup+"/namespaces/"+namespace+"/environmenttemplates", fmt.Sprintf("metadata: {name: %s, labels: {%s}}\nspec: {%s}", name, labels, spec)).WantCode(t, http.StatusCreated)
}

// putStandard creates the sample of a default template.
func (d envDesk) putStandard(t *testing.T) {
	t.Helper()
	d.post(t, "/api/v1/namespaces", envSample(t, "00-namespace.yaml")).WantCode(t, http.StatusCreated)
	d.post(t, envGroup+"/namespaces/arbor-shared/environmenttemplates", envSample(t, "10-default-template.yaml")).WantCode(t, http.StatusCreated)
}

// envTree is a parent with the standard template, and a child in which Alice is admin.
func envTree(t *testing.T) (parent, child envDesk) {
	t.Helper()
	top := framework.NewWorkspace(t)
	below := top.NewChild(t, "child")
	below.Grant(t, framework.Alice, "cluster-admin")
	parent = envsIn(t, top, framework.Admin)
	parent.putStandard(t)
	return parent, envsIn(t, below, framework.Alice)
}

func envWantSpec(t *testing.T, env *envapi.Environment, spec string) {
	t.Helper()
	var want envapi.EnvironmentSpec
	framework.NoError(t, yaml.UnmarshalStrict([]byte(spec), &want), "parse the spec")
	framework.WantEqual(t, "the spec", env.Spec, want)
}
