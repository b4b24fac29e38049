package placement

import (
	"testing"

	"k8s.io/apimachinery/pkg/labels"
)

func TestChoose(t *testing.T) {
	in := func(region string) labels.Set { return labels.Set{"region": region} }
	candidates := []Candidate{
		{Name: "busy", Labels: in("eu"), Up: true, Workspaces: 9, Capacity: 10},
		{Name: "quiet", Labels: in("eu"), Up: true, Workspaces: 3, Capacity: 10},
		{Name: "equal", Labels: in("us"), Up: true, Workspaces: 3, Capacity: 10},
		{Name: "down", Labels: in("ap"), Capacity: 10},
		{Name: "cordoned", Labels: in("ap"), Up: true, Cordoned: true, Capacity: 10},
		{Name: "full", Labels: in("ap"), Up: true, Workspaces: 1, Capacity: 1},
	}
	for text, want := range map[string]string{
		"":            "quiet",
		"region=us":   "equal",
		"region!=us":  "quiet",
		"region=ap":   "no shard can take the workspace: down is down, cordoned is cordoned, full is full",
		"region=mars": `no shard matches the selector "region=mars"`,
	} {
		selector, err := labels.Parse(text)
		if err != nil {
			t.Fatal(err)
		}
		got, err := Choose(candidates, selector)
		if err != nil {
			got = err.Error()
		}
		if got != want {
			t.Errorf("%q: got %q, want %q", text, got, want)
		}
	}
}
