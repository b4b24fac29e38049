package ws

import (
	"strings"
	"testing"
)

func TestPrintTree(t *testing.T) {
	top := &node{Name: "acme", Path: "root:acme", Children: []*node{
		{Name: "shop", Type: "root:team", Phase: "Ready", Children: []*node{
			{Name: "eu", Type: "\x1b[2J\t", Phase: "Initializing"},
		}},
		{Name: "web", Type: "root:team", Phase: "Ready", Error: "forbidden"},
	}}
	var got strings.Builder
	if err := printTree(&got, top, false); err != nil {
		t.Fatal(err)
	}
	const want = `WORKSPACE    TYPE        PHASE
root:acme    -           -
├── shop     root:team   Ready
│   └── eu   \x1b[2J\t   Initializing
└── web      root:team   Ready (children not listed: forbidden)
`
	if got.String() != want {
		t.Errorf("got\n%s\nwant\n%s", &got, want)
	}
}
