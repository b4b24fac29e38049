//go:build linux

package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/rest"

	envv1alpha1 "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
	"arbor.dev/arbor/test/framework"
)

// provTestFlags runs its tests in turn, since each restarts the provisioner.
func provTestFlags(t *testing.T, compute *provCompute) {
	site := newProvSite(t, compute, framework.StartServer(t))
	run := func(name string, test func(*testing.T, *provSite)) { t.Run(name, func(t *testing.T) { test(t, site) }) }
	run("PerEnvironment", provTestPerEnvironment)
	run("UserDefined", provTestUserDefined)
	run("CreationOff", provTestCreationOff)
	run("NamespacesForbidden", provTestNamespacesForbidden)
	run("OneForAll", provTestOneForAll)
	run("Site", provTestSiteFlags)
	run("Renewal", agentTestRenewal)
	run("NetworkClasses", provTestNetworkClasses)
}

// provTestOneForAll also has the registry and cert-manager, of which only the CRD is there.
func provTestOneForAll(t *testing.T, site *provSite) {
	kubectl := site.kubectl.For(t)
	kubectl.Apply(`apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata: {name: certificates.cert-manager.io}
spec:
  group: cert-manager.io
  scope: Namespaced
  names: {plural: certificates, kind: Certificate}
  versions:
  - {name: v1, served: true, storage: true, schema: {openAPIV3Schema: {type: object, x-kubernetes-preserve-unknown-fields: true}}}
`)
	site.createNamespace(t, "everyone", nil, nil)
	site.restart(t, "--namespace-template=everyone", "--max-running-per-namespace=2", "--cert-issuer=agents",
		"--registry=robot@registry.example", "--registry-password-file="+kubectl.WriteFile("password", "p@ss:word\n"))

	one, two := site.newTenant(t).create(t, "private-name").running(t), site.newTenant(t).create(t, "dev").running(t)
	one.wantNamespace(t, "everyone")
	two.wantNamespace(t, "everyone")
	third := site.newTenant(t).create(t, "dev").await(t, "Pending", "RunningLimit", one.Status.CanonicalID, two.Status.CanonicalID)
	if message := third.condition("Ready").Message; strings.Contains(message, one.Name) {
		t.Errorf("another tenant's Environment is named: %s", message)
	}
	third.delete(t)
	framework.WantEqual(t, "the label", site.namespace(t, "everyone").Labels["app.kubernetes.io/part-of"], "arbor")

	secret, err := site.kube.CoreV1().Secrets("everyone").Get(t.Context(), one.pod(t).Spec.ImagePullSecrets[0].Name, metav1.GetOptions{})
	framework.NoError(t, err, "get the pull secret")
	framework.WantEqual(t, "its type", secret.Type, corev1.SecretTypeDockerConfigJson)
	framework.WantEqual(t, "its content", string(secret.Data[corev1.DockerConfigJsonKey]),
		`{"auths":{"registry.example":{"username":"robot","password":"p@ss:word","auth":"cm9ib3Q6cEBzczp3b3Jk"}}}`)

	if uid := one.objects(t, "secrets")["secrets/ID-tls"]; uid != "" {
		t.Error("the provisioner has made the Secret that is cert-manager's to make")
	}
	two.delete(t)
	two.awaitNoTrace(t)
	framework.WantEqual(t, "the Certificates",
		kubectl.Run("get", "certificates", "--namespace=everyone", "--output=jsonpath={range .items[*].spec}{.secretName} {.dnsNames[0]} {.issuerRef}{end}"),
		one.Status.CanonicalID+"-tls "+one.Status.DNSName+` {"kind":"ClusterIssuer","name":"agents"}`)
}

// provTestSiteFlags has the flags that fit the provisioner to its installation and cluster.
func provTestSiteFlags(t *testing.T, site *provSite) {
	team := site.arbor.NewWorkspace(t)
	envsIn(t, team, framework.Admin).putTemplate(t, envShared, "team", envv1alpha1.DefaultTemplateLabel+`: "true"`, "defaultImage: a, pod: {podman: {enabled: true}}")
	health := fmt.Sprint("127.0.0.1:", framework.FreePort(t))
	site.restart(t, "--trusted-template-paths=root,"+team.Path, "--label-namespaces=false", "--subdomain=dev", "--cluster-domain=example.test",
		"--dns-namespace=dns", "--fs-group=77", "--identity-provider=corp", "--podman-image=podman:2", "--registry=registry.example", "--health-address="+health)
	framework.Do(t, &rest.Config{Host: "http://" + health}, framework.Request{Path: "/healthz"}).WantCode(t, http.StatusOK)

	below := site.tenantIn(t, team.NewChild(t, "below"), framework.NewUser(t))
	e := below.create(t, "dev").running(t)
	pod := e.pod(t)
	policy, err := site.kube.NetworkingV1().NetworkPolicies(pod.Namespace).Get(t.Context(), pod.Name, metav1.GetOptions{})
	framework.NoError(t, err, "get the policy")
	framework.WantEqual(t, "what the flags set", []any{
		site.namespace(t, pod.Namespace).Labels["app.kubernetes.io/part-of"], pod.Spec.Subdomain, e.Status.DNSName,
		policy.Spec.Egress[0].To[0].NamespaceSelector.MatchLabels[corev1.LabelMetadataName], *pod.Spec.SecurityContext.FSGroup,
		pod.Annotations["arbor.dev/identity"], pod.Spec.Containers[1].Image, len(pod.Spec.ImagePullSecrets),
	}, []any{"", "dev", pod.Name + "." + pod.Namespace + ".svc.example.test", "dns", int64(77), "corp/default", "podman:2", 0})

	envsIn(t, below.workspace, below.user).putTemplate(t, envShared, "own", envv1alpha1.DefaultTemplateLabel+`: "true"`, "defaultImage: a")
	below.create(t, "own").await(t, envv1alpha1.PhaseFailed, "TemplateNotTrusted", below.workspace.Path)
}
