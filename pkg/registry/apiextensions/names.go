package apiextensions

import (
	"fmt"
	"slices"

	"k8s.io/apiextensions-apiserver/pkg/apis/apiextensions"
	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/util/sets"
)

type (
	names     = apiextensions.CustomResourceDefinitionNames
	condition = apiextensions.CustomResourceDefinitionCondition
)

// claim is all of a CRD that its accepted names and conditions follow from.
type claim struct {
	wanted      names
	badCABundle bool
	// approval is nil outside Kubernetes' own domains.
	approval *condition
	status   apiextensions.CustomResourceDefinitionStatus
}

// held are the names that the CRDs of one group have been given.
type held struct{ resources, kinds sets.Set[string] }

func heldBy(group []*record) held {
	h := held{resources: sets.New[string](), kinds: sets.New[string]()}
	for _, r := range group {
		accepted := r.status.AcceptedNames
		h.resources.Insert(accepted.Plural, accepted.Singular).Insert(accepted.ShortNames...)
		h.kinds.Insert(accepted.Kind, accepted.ListKind)
	}
	return h
}

// grant gives each wanted name that is free or the claim's own. In place of one
// that is neither, the claim keeps what it had.
func (c claim) grant(h held) (names, condition) {
	had := c.status.AcceptedNames
	own := heldBy([]*record{{claim: c}})
	verdict := condition{Type: apiextensions.NamesAccepted, Status: apiextensions.ConditionTrue, Reason: "NoConflicts", Message: "no conflicts found"}
	pick := func(wanted, otherwise string, taken, mine sets.Set[string], conflict string) string {
		if !taken.Has(wanted) || mine.Has(wanted) {
			return wanted
		}
		verdict.Status, verdict.Reason, verdict.Message = apiextensions.ConditionFalse, conflict, fmt.Sprintf("%q is already in use", wanted)
		return otherwise
	}

	granted := names{Categories: c.wanted.Categories}
	granted.Plural = pick(c.wanted.Plural, had.Plural, h.resources, own.resources, "PluralConflict")
	granted.Singular = pick(c.wanted.Singular, had.Singular, h.resources, own.resources, "SingularConflict")
	for _, wanted := range c.wanted.ShortNames {
		if name := pick(wanted, "", h.resources, own.resources, "ShortNamesConflict"); name != "" {
			granted.ShortNames = append(granted.ShortNames, name)
		}
	}
	granted.Kind = pick(c.wanted.Kind, had.Kind, h.kinds, own.kinds, "KindConflict")
	granted.ListKind = pick(c.wanted.ListKind, had.ListKind, h.kinds, own.kinds, "ListKindConflict")
	return granted, verdict
}

// settle returns the status that the CRD should have, and whether that is news.
// A CRD that has been established stays so.
func (c claim) settle(h held) (apiextensions.CustomResourceDefinitionStatus, bool) {
	crd := &CRD{Status: c.status}
	crd.Status.Conditions = slices.Clone(c.status.Conditions)
	var verdict condition
	crd.Status.AcceptedNames, verdict = c.grant(h)

	if c.approval != nil {
		apiextensions.SetCRDCondition(crd, *c.approval)
	}
	apiextensions.SetCRDCondition(crd, verdict)
	if !apiextensions.IsCRDConditionTrue(crd, apiextensions.Established) {
		established := condition{Type: apiextensions.Established, Status: apiextensions.ConditionFalse}
		switch {
		case verdict.Status != apiextensions.ConditionTrue:
			established.Reason, established.Message = "NotAccepted", "not all names are accepted"
		case c.badCABundle:
			established.Reason, established.Message = "InvalidCABundle", "spec.conversion.webhook.clientConfig.caBundle holds no PEM certificate"
		default:
			established.Status = apiextensions.ConditionTrue
			established.Reason, established.Message = "InitialNamesAccepted", "the initial names have been accepted"
		}
		apiextensions.SetCRDCondition(crd, established)
	}
	return crd.Status, !equality.Semantic.DeepEqual(crd.Status, c.status)
}

// nextToSettle picks, of a group's CRDs whose status is out of date, the one that
// was written first. It returns nil if there is none.
//
// That order makes a lock needless, between replicas too. Each status is written
// only if the CRD is still at the revision that was read. So of two CRDs that
// want one free name, whoever sees the later one also sees the earlier: either
// still waiting, and then it goes first, or holding the name.
//
// The names in foreign are not to be had.
func nextToSettle(group []*record, foreign ...string) (next *record, status apiextensions.CustomResourceDefinitionStatus) {
	h := heldBy(group)
	h.resources.Insert(foreign...)
	h.kinds.Insert(foreign...)
	for _, r := range group {
		if next != nil && next.revision < r.revision {
			continue
		}
		if settled, changed := r.settle(h); changed {
			next, status = r, settled
		}
	}
	return next, status
}
