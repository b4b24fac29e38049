package apiextensions

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"k8s.io/apiextensions-apiserver/pkg/apis/apiextensions"
)

// simulation is one group of CRDs in storage, with replicas that settle it from
// views of any age.
type simulation struct {
	revision int64
	stored   []*record
	// views are what replicas have read and not yet acted on.
	views [][]*record
}

func (s *simulation) put(r record) {
	s.revision++
	r.revision = s.revision
	s.remove(r.name)
	s.stored = append(s.stored, &r)
}

func (s *simulation) remove(name string) {
	s.stored = slices.DeleteFunc(slices.Clone(s.stored), func(r *record) bool { return r.name == name })
}

// settleFrom writes as Settle does: only if the CRD has not changed since the view.
func (s *simulation) settleFrom(view []*record) bool {
	next, status := nextToSettle(view)
	if next == nil || !slices.Contains(s.stored, next) {
		return false
	}
	settled := *next
	settled.status = status
	s.put(settled)
	return true
}

func (s *simulation) step(random *rand.Rand) {
	name := fmt.Sprint("p", random.IntN(5))
	switch random.IntN(8) {
	case 0:
		s.remove(name)
	case 1, 2:
		r := record{name: name}
		if i := slices.IndexFunc(s.stored, func(r *record) bool { return r.name == name }); i >= 0 {
			r = *s.stored[i]
		}
		kind := fmt.Sprint("K", random.IntN(4))
		r.wanted = names{Plural: name, Singular: strings.ToLower(kind), Kind: kind, ListKind: kind + "List", ShortNames: []string{fmt.Sprint("p", random.IntN(9))}}
		s.put(r)
	case 3, 4:
		s.views = append(s.views, s.stored)
	default:
		if len(s.views) > 0 {
			i := random.IntN(len(s.views))
			s.settleFrom(s.views[i])
			s.views = slices.Delete(s.views, i, i+1)
		}
	}
}

func everyName(n names) []string {
	return slices.DeleteFunc(append([]string{n.Plural, n.Singular, n.Kind, n.ListKind}, n.ShortNames...), func(name string) bool { return name == "" })
}

func (s *simulation) holders(t *testing.T, seed uint64) map[string]string {
	t.Helper()
	holders := map[string]string{}
	for _, r := range s.stored {
		for _, name := range everyName(r.status.AcceptedNames) {
			if other, taken := holders[name]; taken && other != r.name {
				t.Fatalf("seed %d: %s and %s both hold %q", seed, other, r.name, name)
			}
			holders[name] = r.name
		}
	}
	return holders
}

func TestNoNameIsHeldTwiceAndNoFreeNameIsWithheld(t *testing.T) {
	for seed := range uint64(200) {
		random, s := rand.New(rand.NewPCG(seed, 0)), &simulation{}
		for range 120 {
			s.step(random)
			s.holders(t, seed)
		}
		for writes := 0; s.settleFrom(s.stored); writes++ {
			if writes > 100 {
				t.Fatalf("seed %d: settling does not end", seed)
			}
		}
		holders := s.holders(t, seed)
		for _, r := range s.stored {
			hasAll := true
			for _, name := range everyName(r.wanted) {
				if holders[name] == "" {
					t.Fatalf("seed %d: %s wants %q, which nobody holds", seed, r.name, name)
				}
				hasAll = hasAll && holders[name] == r.name
			}
			if accepted := apiextensions.IsCRDConditionTrue(&CRD{Status: r.status}, apiextensions.NamesAccepted); accepted != hasAll {
				t.Fatalf("seed %d: %s wants %v and has the status %v", seed, r.name, r.wanted, r.status)
			}
		}
	}
}

func TestTheEarlierWriteGoesFirst(t *testing.T) {
	wanted := names{Plural: "a", Singular: "b", Kind: "K", ListKind: "KList"}
	group := []*record{{name: "later", revision: 9}, {name: "earlier", revision: 7}, {name: "latest", revision: 11}}
	for _, r := range group {
		r.wanted = wanted
	}
	if next, _ := nextToSettle(group); next.name != "earlier" {
		t.Errorf("%s goes first", next.name)
	}
}

func TestABadCABundleKeepsACRDFromBeingEstablished(t *testing.T) {
	status, _ := claim{wanted: names{Plural: "a", Singular: "b", Kind: "K", ListKind: "KList"}, badCABundle: true}.settle(held{})
	if c := apiextensions.FindCRDCondition(&CRD{Status: status}, apiextensions.Established); c.Status != apiextensions.ConditionFalse || c.Reason != "InvalidCABundle" {
		t.Errorf("Established is %v", c)
	}
}
