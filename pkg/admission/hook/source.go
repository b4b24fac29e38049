package hook

import (
	"context"
	"maps"
	"slices"

	"github.com/kcp-dev/logicalcluster/v3"
	v1 "k8s.io/api/admissionregistration/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"

	"arbor.dev/arbor/pkg/clustercache"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/registry/admissionregistration"
	"arbor.dev/arbor/pkg/store"
)

const (
	cacheBytes = 32 << 20
	// decodedFactor is about what an object takes in memory for each stored byte.
	decodedFactor = 4
)

// Source reads workspaces' sets. A change is in force from the next request.
type Source struct {
	backend *store.Backend
	stores  *admissionregistration.Stores
	cache   *clustercache.Cache[*Set]
}

// NewSource makes a source that the backend's feed keeps current.
func NewSource(backend *store.Backend, stores *admissionregistration.Stores) *Source {
	s := &Source{backend: backend, stores: stores}
	var resources []schema.GroupResource
	for location := range s.decoders(&stored{}) {
		resources = append(resources, location.GroupResource)
	}
	s.cache = clustercache.New(backend.Feed(), clustercache.Config[*Set]{Resources: resources, Load: s.load, MaxBytes: cacheBytes})
	return s
}

// Get returns a workspace's set, or nil if it has nothing in force.
func (s *Source) Get(ctx context.Context, cluster logicalcluster.Name) (*Set, error) {
	return s.cache.Get(ctx, cluster, "")
}

// Locations are where sets are read from, as originals or as copies.
func (s *Source) Locations() []keyspace.Location {
	return slices.Collect(maps.Keys(s.decoders(&stored{})))
}

// stored is a workspace's objects, in the order of their keys and so of their names.
type stored struct {
	mutatingPolicies   []*v1.MutatingAdmissionPolicy
	mutatingBindings   []*v1.MutatingAdmissionPolicyBinding
	mutatingWebhooks   []*v1.MutatingWebhookConfiguration
	validatingPolicies []*v1.ValidatingAdmissionPolicy
	validatingBindings []*v1.ValidatingAdmissionPolicyBinding
	validatingWebhooks []*v1.ValidatingWebhookConfiguration
}

type decoder func(context.Context, store.Entry) error

func (s *Source) decoders(into *stored) map[keyspace.Location]decoder {
	return map[keyspace.Location]decoder{
		s.stores.MutatingPolicies.Location:   appender(s.stores.MutatingPolicies, &into.mutatingPolicies),
		s.stores.MutatingBindings.Location:   appender(s.stores.MutatingBindings, &into.mutatingBindings),
		s.stores.MutatingWebhooks.Location:   appender(s.stores.MutatingWebhooks, &into.mutatingWebhooks),
		s.stores.ValidatingPolicies.Location: appender(s.stores.ValidatingPolicies, &into.validatingPolicies),
		s.stores.ValidatingBindings.Location: appender(s.stores.ValidatingBindings, &into.validatingBindings),
		s.stores.ValidatingWebhooks.Location: appender(s.stores.ValidatingWebhooks, &into.validatingWebhooks),
	}
}

func appender[T registry.Object](from *registry.Store[T], list *[]T) decoder {
	return func(ctx context.Context, entry store.Entry) error {
		obj, err := from.Decode(ctx, entry.Key, entry.Revision, entry.Value)
		if err != nil {
			return err
		}
		obj.SetManagedFields(nil)
		obj.SetAnnotations(nil)
		*list = append(*list, obj)
		return nil
	}
}

func (s *Source) load(ctx context.Context, cluster logicalcluster.Name, _ string) (*Set, int, error) {
	var (
		objects  stored
		prefixes []string
		bytes    int
		copied   bool
	)
	decoders := s.decoders(&objects)
	for location := range decoders {
		prefixes = append(prefixes, location.SharedPrefixes(cluster, "")...)
	}
	err := s.backend.Scan(ctx, prefixes, func(entry store.Entry) error {
		bytes += decodedFactor * len(entry.Value)
		copied = entry.IsCopy()
		return decoders[entry.Original()](ctx, entry)
	})
	if err != nil {
		return nil, 0, err
	}
	set, err := objects.assemble(cluster)
	if err != nil || set.empty() {
		return nil, 0, err
	}
	set.Copied = copied
	return set, bytes, nil
}

func (o *stored) assemble(cluster logicalcluster.Name) (set *Set, err error) {
	set = &Set{Cluster: cluster}
	set.MutatingPolicies, err = bind(o.mutatingPolicies, o.mutatingBindings,
		func(p *v1.MutatingAdmissionPolicy) message { return &p.Spec },
		func(b *v1.MutatingAdmissionPolicyBinding) string { return b.Spec.PolicyName })
	if err != nil {
		return nil, err
	}
	set.ValidatingPolicies, err = bind(o.validatingPolicies, o.validatingBindings,
		func(p *v1.ValidatingAdmissionPolicy) message { return &p.Spec },
		func(b *v1.ValidatingAdmissionPolicyBinding) string { return b.Spec.PolicyName })
	if err != nil {
		return nil, err
	}
	set.MutatingWebhooks, err = flatten(o.mutatingWebhooks,
		func(c *v1.MutatingWebhookConfiguration) []admissionregistration.Webhook { return c.Webhooks })
	if err != nil {
		return nil, err
	}
	set.ValidatingWebhooks, err = flatten(o.validatingWebhooks, admissionregistration.ValidatingWebhooks)
	return set, err
}

// bind leaves out a policy without a binding and a binding without a policy: neither has any effect.
func bind[P, B registry.Object](policies []P, bindings []B, specOf func(P) message, policyOf func(B) string) ([]Policy[P, B], error) {
	byPolicy := map[string][]B{}
	for _, binding := range bindings {
		byPolicy[policyOf(binding)] = append(byPolicy[policyOf(binding)], binding)
	}
	var bound []Policy[P, B]
	for _, policy := range policies {
		if len(byPolicy[policy.GetName()]) == 0 {
			continue
		}
		digest, err := digestOf(specOf(policy))
		if err != nil {
			return nil, err
		}
		bound = append(bound, Policy[P, B]{Definition: policy, Bindings: byPolicy[policy.GetName()], Digest: digest})
	}
	return bound, nil
}

func flatten[C registry.Object](configurations []C, hooksOf func(C) []admissionregistration.Webhook) ([]Webhook, error) {
	var all []Webhook
	for _, configuration := range configurations {
		for _, h := range hooksOf(configuration) {
			digest, err := digestOf(&admissionregistration.Webhook{MatchConditions: h.MatchConditions, FailurePolicy: h.FailurePolicy})
			if err != nil {
				return nil, err
			}
			all = append(all, Webhook{Webhook: h, Configuration: configuration.GetName(), Digest: digest})
		}
	}
	return all, nil
}
