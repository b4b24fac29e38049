//go:build linux

package e2e

import (
	"net/netip"
	"slices"
	"testing"

	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"

	envv1alpha1 "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
	"arbor.dev/arbor/test/framework"
)

// provEndpoint is one end of a connection: a pod or, without a namespace, an address outside the cluster.
type provEndpoint struct {
	namespace string
	labels    map[string]string
	ip        string
}

func provSelects(t *testing.T, selector *metav1.LabelSelector, set map[string]string) bool {
	parsed, err := metav1.LabelSelectorAsSelector(selector)
	framework.NoError(t, err, "parse a selector")
	return parsed.Matches(labels.Set(set))
}

// provPolicies evaluates NetworkPolicies for TCP, as the API defines them.
type provPolicies struct {
	t   *testing.T
	all []networkingv1.NetworkPolicy
}

func (p provPolicies) allow(from, to provEndpoint, port int) bool {
	return p.consent(from, to, port, networkingv1.PolicyTypeEgress) && p.consent(to, from, port, networkingv1.PolicyTypeIngress)
}

func (p provPolicies) consent(self, other provEndpoint, port int, direction networkingv1.PolicyType) bool {
	isolated := false
	for _, policy := range p.all {
		if policy.Namespace != self.namespace || !provSelects(p.t, &policy.Spec.PodSelector, self.labels) || !slices.Contains(policy.Spec.PolicyTypes, direction) {
			continue
		}
		isolated = true
		rules := policy.Spec.Egress
		if direction == networkingv1.PolicyTypeIngress {
			rules = nil
			for _, rule := range policy.Spec.Ingress {
				rules = append(rules, networkingv1.NetworkPolicyEgressRule{To: rule.From, Ports: rule.Ports})
			}
		}
		for _, rule := range rules {
			peer := slices.ContainsFunc(rule.To, func(peer networkingv1.NetworkPolicyPeer) bool { return p.matches(peer, policy.Namespace, other) })
			open := slices.ContainsFunc(rule.Ports, func(open networkingv1.NetworkPolicyPort) bool {
				return *open.Protocol == corev1.ProtocolTCP && (open.Port == nil || open.Port.IntValue() == port)
			})
			if (peer || len(rule.To) == 0) && (open || len(rule.Ports) == 0) {
				return true
			}
		}
	}
	return !isolated
}

func (p provPolicies) matches(peer networkingv1.NetworkPolicyPeer, policyNamespace string, e provEndpoint) bool {
	if block := peer.IPBlock; block != nil {
		holds := func(cidr string) bool { return netip.MustParsePrefix(cidr).Contains(netip.MustParseAddr(e.ip)) }
		return holds(block.CIDR) && !slices.ContainsFunc(block.Except, holds)
	}
	inNamespace := e.namespace == policyNamespace
	if peer.NamespaceSelector != nil {
		inNamespace = e.namespace != "" && provSelects(p.t, peer.NamespaceSelector, map[string]string{corev1.LabelMetadataName: e.namespace})
	}
	return inNamespace && (peer.PodSelector == nil || provSelects(p.t, peer.PodSelector, e.labels))
}

func provTestNetworkClasses(t *testing.T, site *provSite) {
	site.restart(t, "--max-running-per-namespace=-1")
	root := site.arbor.Root()
	acme, rival := root.NewChild(t, "acme", framework.OfType("root", "organization")), root.NewChild(t, "rival", framework.OfType("root", "organization"))
	ann, ben := framework.NewUser(t), framework.NewUser(t)
	type member struct {
		*provEnvironment
		class        envv1alpha1.NetworkClass
		organization string
		endpoint     provEndpoint
	}
	tenants := []provTenant{
		site.tenantIn(t, acme, ann), site.tenantIn(t, acme, ben), site.tenantIn(t, acme.NewChild(t, "web"), ben), site.tenantIn(t, rival, ann),
	}
	var members []*member
	for _, class := range []envv1alpha1.NetworkClass{"isolated", "workspace", "user", "organization", "system"} {
		template := site.template(t, envv1alpha1.PodSettings{NetworkClass: class, AllowEgressToCIDRs: []string{"10.9.0.0/16"}})
		for i, organization := range []string{"acme", "acme", "acme", "rival"} {
			members = append(members, &member{provEnvironment: tenants[i].create(t, string(class)+tenants[i].user.Name, template), class: class, organization: organization})
		}
	}
	const podIP = "10.244.0.7"
	for _, m := range members {
		pod := m.running(t).pod(t)
		m.endpoint = provEndpoint{pod.Namespace, pod.Labels, podIP}
		framework.WantEqual(t, "the organization", pod.Labels["arbor.dev/organization"], m.organization)
	}
	list, err := site.kube.NetworkingV1().NetworkPolicies("").List(t.Context(), metav1.ListOptions{})
	framework.NoError(t, err, "list the policies")
	policies := provPolicies{t, list.Items}
	deployment, err := site.kube.AppsV1().Deployments(provNamespace).Get(t.Context(), "arbor-provisioner", metav1.GetOptions{})
	framework.NoError(t, err, "get the shipped Deployment")

	admits := func(m, other *member) bool {
		return map[envv1alpha1.NetworkClass]bool{
			"workspace":    m.tenant.workspace.Path == other.tenant.workspace.Path,
			"user":         m.tenant.user.Name == other.tenant.user.Name,
			"organization": m.organization == other.organization,
			"system":       true,
		}[m.class]
	}
	for _, m := range members {
		want := func(what string, from, to provEndpoint, port int, want bool) {
			if got := policies.allow(from, to, port); got != want {
				t.Errorf("%s in %s, %s, port %d: allowed is %t", m.Name, m.tenant.workspace.Path, what, port, got)
			}
		}
		for _, other := range members {
			if other != m {
				want("to "+other.Name+" in "+other.tenant.workspace.Path, m.endpoint, other.endpoint, 8888, admits(m, other) && admits(other, m))
			}
		}
		// These addresses are only evaluated, never dialled.
		for ip, open := range map[string]bool{
			"203.0.113.5": true, "2001:db8::1": true, "10.9.1.1": true,
			"10.1.1.1": false, "172.31.0.1": false, "192.168.0.1": false, "100.64.0.1": false, "169.254.1.1": false, "fd00::1": false, "fe80::1": false,
		} {
			want("to "+ip, m.endpoint, provEndpoint{ip: ip}, 443, open)
			want("from "+ip, provEndpoint{ip: ip}, m.endpoint, 443, false)
		}
		dns, provisioner := provEndpoint{"kube-system", nil, podIP}, provEndpoint{provNamespace, deployment.Spec.Template.Labels, podIP}
		want("to DNS", m.endpoint, dns, 53, true)
		want("to DNS", m.endpoint, dns, 9153, false)
		want("from the provisioner", provisioner, m.endpoint, site.agentPort, true)
		want("from the provisioner", provisioner, m.endpoint, 8888, false)
		want("from a pod that is no Environment", provEndpoint{m.endpoint.namespace, provisioner.labels, podIP}, m.endpoint, site.agentPort, false)
	}
}
