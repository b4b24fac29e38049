package home

import (
	"fmt"
	"math/rand"
	"strings"
	"testing"

	"github.com/kcp-dev/logicalcluster/v3"

	"arbor.dev/arbor/pkg/registry/tenancy"
)

// The paths were worked out apart from this package. If one changes, existing homes are lost.
func TestPathsNeverChange(t *testing.T) {
	for name, want := range map[string]string{
		"adam":               "root:users:by:kn:adam",
		"1234":               "root:users:sz:gj:1234",
		"root":               "root:users:nq:vw:root-565ef51d737677b2",
		"Jo.Doe@example.com": "root:users:ho:yb:jo-doe-example-com-b5b5919dbac7a5d0",
		"李雷":                 "root:users:oi:pc:user-6aa0926d96ba07c9",
	} {
		if got := NewOptions().Layout.PathOf(name).String(); got != want {
			t.Errorf("the home of %q is %s, want %s", name, got, want)
		}
	}
}

func TestEachUserHasAValidNameOfTheirOwn(t *testing.T) {
	random := rand.New(rand.NewSource(1))
	pieces := []string{"a", "A", "z", "0", "-", "--", ".", "@", ":", "/", " ", "\x00", "\xff", "李", "K", "root", "system", strings.Repeat("x", 30)}
	layout := NewOptions().Layout
	owners := map[string]string{}
	for range 5000 {
		var name string
		for range 1 + random.Intn(6) {
			name += pieces[random.Intn(len(pieces))]
		}
		// Each home's name is then taken by a user who would like to move in.
		for range 3 {
			path := layout.PathOf(name)
			home := path.Base()
			if faults := tenancy.ValidateWorkspaceName(home, false); len(faults) > 0 || !path.IsValid() || !layout.reserves(path) {
				t.Fatalf("the home of %q is %s: %v", name, path, faults)
			}
			if owner, taken := owners[home]; taken && owner != name {
				t.Fatalf("%q and %q both get the name %s", owner, name, home)
			}
			owners[home], name = name, home
		}
	}
}

func TestUsersSpreadEvenlyOverEachLevel(t *testing.T) {
	const users = 30_000
	for _, shape := range shapes {
		layout := Layout{Prefix: "root", Size: shape[0], Levels: shape[1]}
		// Pairs of neighbouring letters also show whether one level follows from another.
		counts := make([][letters * letters]float64, layout.Size*layout.Levels-1)
		for i := range users {
			parent, _ := layout.PathOf(fmt.Sprintf("user-%d", i)).Parent()
			drawn := strings.ReplaceAll(strings.TrimPrefix(parent.String(), "root:"), ":", "")
			for at := range counts {
				counts[at][int(drawn[at]-'a')*letters+int(drawn[at+1]-'a')]++
			}
		}
		for at := range counts {
			const expected = float64(users) / (letters * letters)
			var chiSquare float64
			for _, count := range counts[at] {
				chiSquare += (count - expected) * (count - expected) / expected
			}
			// With 675 degrees of freedom, this is four standard deviations above the mean.
			if chiSquare > 822 {
				t.Errorf("%s: the letters from %d on are uneven, chi-square %.0f", layout, at, chiSquare)
			}
		}
	}
}

func TestReserves(t *testing.T) {
	for _, tc := range []struct {
		prefix, path string
		want         bool
	}{
		{"root:users", "root:users", true},
		{"root:users", "root:users:anything", true},
		{"root:users", "root:users:ab:cd:adam", true},
		{"root:users", "root:users:ab:cd:adam:notes", false},
		{"root:users", "root:users2", false},
		{"root:users", "root:acme:users", false},
		{"root", "root:ab", true},
		{"root", "root:ab:cd:adam", true},
		{"root", "root:a1", false},
		{"root", "root:acme:ab", false},
	} {
		if got := (Layout{Prefix: tc.prefix, Levels: 2, Size: 2}).reserves(logicalcluster.NewPath(tc.path)); got != tc.want {
			t.Errorf("under %s, %s reserved = %t", tc.prefix, tc.path, got)
		}
	}
}

func TestValidate(t *testing.T) {
	for layout, valid := range map[Layout]bool{
		{"root:users", 2, 2}: true, {"root:people", 3, 1}: true, {"root", 4, 1}: true,
		{"root:users", 1, 3}: false, {"root:users", 2, 1}: false, {"root:users", 0, 0}: false, {"root:users", -2, -2}: false,
		{"", 2, 2}: false, {"users", 2, 2}: false, {"root:", 2, 2}: false, {"root:a:b", 2, 2}: false, {"root:system", 2, 2}: false,
	} {
		if errs := (&Options{Layout: layout}).Validate(); (len(errs) == 0) != valid {
			t.Errorf("%s: %v", layout, errs)
		}
	}
}

func FuzzPathOf(f *testing.F) {
	for _, name := range []string{"adam", "root", "Jo.Doe@example.com", "user-6aa0926d96ba07c9", "\xff:", strings.Repeat("x-", 40)} {
		f.Add(name)
	}
	layout := NewOptions().Layout
	f.Fuzz(func(t *testing.T, name string) {
		path := layout.PathOf(name)
		base := path.Base()
		if home, _ := layout.HomeOf(path); home != path || !path.IsValid() || len(tenancy.ValidateWorkspaceName(base, false)) > 0 {
			t.Errorf("the home of %q is %s", name, path)
		}
		if base != name && layout.PathOf(base).Base() == base {
			t.Errorf("%q and %q both get the name %s", name, base, base)
		}
	})
}
