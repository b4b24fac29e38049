package yamlsize

import (
	"fmt"
	"testing"
)

func TestAliased(t *testing.T) {
	doubling := "a0: &a0 x\n"
	for i := range 100 {
		doubling += fmt.Sprintf("a%d: &a%[1]d [*a%d, *a%[2]d]\n", i+1, i)
	}
	for document, want := range map[string]int{
		"a: b":                              0,
		`{"a": "&x", "b": "*x"}`:            0,
		"a: 'x && *y'":                      0,
		"a: &a 123456789\nb: [*a, *a]":      20,
		"a: &a 1234\nb: &b [*a]\nc: *b":     11,
		"a: &a {k: v}\nb: {<<: *a}":         5,
		"a: &a 123456789\nb: &a 1\nc: [*a]": 2,
		"a: &a [*a]":                        endless,
		doubling:                            endless,
	} {
		if got, err := Aliased([]byte(document)); got != want || err != nil {
			t.Errorf("%.40q: got %d, %v; want %d", document, got, err, want)
		}
	}
	if _, err := Aliased([]byte("a: &a [*b")); err == nil {
		t.Error("a document that cannot be read was measured")
	}
}
