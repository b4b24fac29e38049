package ws

import (
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
)

func TestParseSelectorMatchesAsKubectlDoes(t *testing.T) {
	for _, text := range []string{"a=x", "a==x", "a!=x", "a=", "a=x,a=y", "a in (x,y)", "a notin (x),b", "!a"} {
		parsed, err := parseSelector(text)
		if err != nil {
			t.Fatalf("%q: %v", text, err)
		}
		got, err := metav1.LabelSelectorAsSelector(parsed)
		if err != nil {
			t.Fatalf("%q: %v", text, err)
		}
		want, err := labels.Parse(text)
		if err != nil {
			t.Fatal(err)
		}
		for _, set := range []labels.Set{{}, {"a": ""}, {"a": "x"}, {"a": "y"}, {"a": "y", "b": "z"}} {
			if got.Matches(set) != want.Matches(set) {
				t.Errorf("%q on %v: got %v", text, set, got.Matches(set))
			}
		}
	}
	for _, text := range []string{"a>1", "a in x", "=x"} {
		if _, err := parseSelector(text); err == nil {
			t.Errorf("%q was accepted", text)
		}
	}
}
