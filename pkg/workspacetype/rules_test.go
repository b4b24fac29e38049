package workspacetype

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

type spec = tenancyv1alpha1.WorkspaceTypeSpec

type types map[string]spec

func refs(names ...string) (all []Reference) {
	for _, name := range names {
		all = append(all, InRoot(tenancyv1alpha1.WorkspaceTypeName(name)))
	}
	return all
}

func only(names ...string) *tenancyv1alpha1.WorkspaceTypeSelector {
	return &tenancyv1alpha1.WorkspaceTypeSelector{Types: refs(names...), None: len(names) == 0}
}

func extends(names ...string) tenancyv1alpha1.WorkspaceTypeExtension {
	return tenancyv1alpha1.WorkspaceTypeExtension{With: refs(names...)}
}

func (all types) find(ref Reference) (*Type, error) {
	if s, ok := all[string(ref.Name)]; ok {
		return &Type{Reference: ref, Cluster: "root", Spec: s}, nil
	}
	return nil, nil
}

func (all types) lineage(name string) (Lineage, error) {
	t, _ := all.find(refs(name)[0])
	return LineageOf(t, all.find)
}

func TestNesting(t *testing.T) {
	all := types{
		"any":     {},
		"org":     {},
		"bigorg":  {Extend: extends("org")},
		"team":    {LimitAllowedParents: only("org", "gone")},
		"subteam": {Extend: extends("team")},
		"leaf":    {LimitAllowedChildren: only()},
		"strict":  {LimitAllowedChildren: only("team"), Extend: extends("org")},
		"twice":   {LimitAllowedChildren: only("any"), Extend: extends("strict")},
	}
	for pair, want := range map[string]string{
		"any any":        "",
		"org team":       "",
		"bigorg subteam": "",
		"strict subteam": "",
		"any subteam":    "workspace type root:subteam cannot be a child of root:any; allowed parents: root:org, root:gone",
		"leaf any":       "workspace type root:leaf cannot be a parent of root:any; allowed children: none",
		"twice any":      "workspace type root:twice cannot be a parent of root:any; allowed children: root:team",
		"twice team":     "workspace type root:twice cannot be a parent of root:team; allowed children: root:any",
	} {
		parentName, childName, _ := strings.Cut(pair, " ")
		parent, _ := all.lineage(parentName)
		child, _ := all.lineage(childName)
		got := ""
		if err := CheckNesting(parent, child, all.find); err != nil {
			got = err.Error()
		}
		if got != want {
			t.Errorf("%s: got %q, want %q", pair, got, want)
		}
	}
}

// On random graphs, a lineage is exactly what is reachable, unless a cycle is.
func TestLineageIsReachability(t *testing.T) {
	const n = 7
	random := rand.New(rand.NewPCG(3, 4))
	for range 500 {
		var reaches [n][n]bool
		all := types{}
		for i := range n {
			s := spec{Initializer: true}
			for j := range n {
				if reaches[i][j] = random.IntN(7) == 0; reaches[i][j] {
					s.Extend.With = append(s.Extend.With, refs(fmt.Sprint(j))...)
				}
			}
			all[fmt.Sprint(i)] = s
		}
		for k := range n {
			for i := range n {
				for j := range n {
					reaches[i][j] = reaches[i][j] || (reaches[i][k] && reaches[k][j])
				}
			}
		}
		var want []string
		cyclic := false
		for j := range n {
			if j == 0 || reaches[0][j] {
				want, cyclic = append(want, fmt.Sprint("root:", j)), cyclic || reaches[j][j]
			}
		}

		lineage, err := all.lineage("0")
		var got []string
		for _, initializer := range lineage.Initializers() {
			got = append(got, string(initializer))
		}
		if slices.Sort(got); cyclic != (err != nil) || (!cyclic && !slices.Equal(got, want)) {
			t.Fatalf("%+v: got %v, %v; want %v, cyclic %v", all, got, err, want, cyclic)
		}
	}
}

func TestCycleIsReportedBeforeMissingType(t *testing.T) {
	for name, missing := range map[string]bool{"a": false, "c": true} {
		_, err := types{"a": {Extend: extends("gone", "b")}, "b": {Extend: extends("a")}, "c": {Extend: extends("gone")}}.lineage(name)
		if broken := (*RuleError)(nil); !errors.As(err, &broken) || broken.Missing != missing {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
