// Package hook is what admission policies and webhooks have in common: a
// workspace's [Set] of them, the [Request] that they judge, and the plugin that
// brings the two together.
package hook

import (
	"crypto/sha256"

	"github.com/kcp-dev/logicalcluster/v3"
	v1 "k8s.io/api/admissionregistration/v1"

	"arbor.dev/arbor/pkg/registry/admissionregistration"
)

// Set is the policies and webhooks of one workspace, each list in the order of
// their names. It holds nothing compiled, and is never modified.
type Set struct {
	// Cluster is where they are stored, and their params with them.
	Cluster logicalcluster.Name
	// Copied marks the set of a workspace on another shard.
	Copied bool

	MutatingPolicies   []Policy[*v1.MutatingAdmissionPolicy, *v1.MutatingAdmissionPolicyBinding]
	MutatingWebhooks   []Webhook
	ValidatingPolicies []Policy[*v1.ValidatingAdmissionPolicy, *v1.ValidatingAdmissionPolicyBinding]
	ValidatingWebhooks []Webhook
}

func (s *Set) empty() bool {
	return len(s.MutatingPolicies)+len(s.MutatingWebhooks)+len(s.ValidatingPolicies)+len(s.ValidatingWebhooks) == 0
}

// Digest is the hash of everything that a compiled form depends on.
type Digest string

// Policy is a policy with its bindings, of which it has at least one.
type Policy[P, B any] struct {
	Definition P
	Bindings   []B
	// Digest is that of the definition's spec.
	Digest Digest
}

// Webhook is one entry of a webhook configuration.
type Webhook struct {
	admissionregistration.Webhook
	Configuration string
	// Digest is that of its match conditions and failure policy.
	Digest Digest
}

type message interface{ Marshal() ([]byte, error) }

func digestOf(m message) (Digest, error) {
	data, err := m.Marshal()
	sum := sha256.Sum256(data)
	return Digest(sum[:]), err
}
