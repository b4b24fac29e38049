package expression

import (
	"fmt"
	"strings"
	"testing"
)

func TestEffort(t *testing.T) {
	for name, c := range map[string]struct {
		source string
		fits   bool
	}{
		"a long plain rule":           {strings.Repeat("self.a == 'b' || ", 400) + "true", true},
		"many lists of literals":      {strings.Repeat("self in ['a', 'b'] || ", 200) + "true", true},
		"some fallbacks and macros":   {strings.Repeat("self.?a.orValue({}).filter(k, k != '').size() > 0 && ", 6) + "true", true},
		"what does not parse":         {"{a:a", true},
		"a dense rule":                {strings.Repeat("1==1&&", 2000) + "true", false},
		"a type that doubles":         {"[1]" + strings.Repeat(".map(a,{a:a})", 12), false},
		"doubling by inference":       {"[1]" + strings.Repeat(".map(a,[{}].filter(m,m[a]==a)[0])", 12), false},
		"doubling past every integer": {strings.Repeat("{}[1]&&", 2000) + "true", false},
		"a deep type":                 {"[1]" + strings.Repeat(".map(a,[[[[a]]]])", 50), false},
	} {
		var effort Effort
		if effort.Add(c.source); (effort.Err() == nil) != c.fits {
			t.Errorf("%s: %d steps", name, effort.Steps())
		}
	}
}

func TestVariablesPassOnTheirTypes(t *testing.T) {
	var chained, separate Effort
	for i := range 30 {
		chained.AddVariable(fmt.Sprint("v", i+1), fmt.Sprintf("{variables.v%d: variables.v%[1]d}", i))
		separate.AddVariable(fmt.Sprint("v", i+1), "{object.a: object.a}")
	}
	if chained.Err() == nil || separate.Err() != nil {
		t.Errorf("chained variables take %d steps, and separate ones %d", chained.Steps(), separate.Steps())
	}
}
