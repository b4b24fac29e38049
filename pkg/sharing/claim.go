package sharing

import (
	"slices"

	"github.com/kcp-dev/logicalcluster/v3"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"

	"arbor.dev/arbor/pkg/registry/apis"
	apisv1alpha2 "arbor.dev/arbor/sdk/apis/apis/v1alpha2"
)

// Acceptance is a claim that a consumer has accepted.
type Acceptance struct {
	apisv1alpha2.GroupResource
	Identity string
	// Verbs have no "*".
	Verbs    []string
	Selector labels.Selector
	// Labels are those that the selector asks for outright.
	Labels map[string]string
}

func acceptances(b *apis.Binding) (accepted []Acceptance) {
	for _, claim := range b.Spec.PermissionClaims {
		selector, err := metav1.LabelSelectorAsSelector(&claim.Selector.LabelSelector)
		if claim.State == apisv1alpha2.ClaimAccepted && err == nil && selector.Empty() == claim.Selector.MatchAll {
			accepted = append(accepted, Acceptance{
				GroupResource: claim.GroupResource, Identity: claim.IdentityHash,
				Verbs: apis.VerbsOf(claim.PermissionClaim), Selector: selector, Labels: claim.Selector.MatchLabels,
			})
		}
	}
	return accepted
}

func (a Acceptance) equal(other Acceptance) bool {
	return a.GroupResource == other.GroupResource && a.Identity == other.Identity &&
		slices.Equal(a.Verbs, other.Verbs) && a.Selector.String() == other.Selector.String()
}

// Accepts returns a workspace's consent to one verb of an export's claim, or nil.
// Whether the export claims that verb is for the caller to check.
func (x *Index) Accepts(cluster logicalcluster.Name, identity string, claim apisv1alpha2.PermissionClaim, verb string) *Acceptance {
	for _, c := range x.Consumers(cluster) {
		for i := range c.Accepted {
			a := &c.Accepted[i]
			if c.Identity == identity && a.GroupResource == claim.GroupResource && a.Identity == claim.IdentityHash && slices.Contains(a.Verbs, verb) {
				return a
			}
		}
	}
	return nil
}

// applied returns the part of each accepted claim that the export asks for, and
// the accepted claims of which it asks for nothing.
func applied(answers []apisv1alpha2.AcceptablePermissionClaim, claims []apisv1alpha2.PermissionClaim) (inForce []apisv1alpha2.ScopedPermissionClaim, unasked []string) {
	for _, answer := range answers {
		if answer.State != apisv1alpha2.ClaimAccepted {
			continue
		}
		scoped := answer.ScopedPermissionClaim
		var asked []string
		if i := slices.IndexFunc(claims, answer.EqualGRI); i >= 0 {
			asked = apis.VerbsOf(claims[i])
		}
		accepted := apis.VerbsOf(scoped.PermissionClaim)
		both := slices.DeleteFunc(slices.Clone(accepted), func(verb string) bool { return !slices.Contains(asked, verb) })
		if len(both) == 0 {
			unasked = append(unasked, answer.String())
			continue
		}
		if len(both) < len(accepted) {
			scoped.Verbs = both
		}
		inForce = append(inForce, scoped)
	}
	return inForce, unasked
}
