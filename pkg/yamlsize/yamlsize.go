// Package yamlsize measures what a YAML document's aliases add to it. The parser
// bounds their number but not their bytes, so a megabyte of YAML can come to a
// hundred gigabytes of JSON.
package yamlsize

import (
	"bytes"
	"encoding/json"
	"math"

	"go.yaml.in/yaml/v3"
)

// endless is more than any limit, and safe to add to itself.
const endless = math.MaxInt32 / 2

// Aliased returns about how many bytes the aliases of the first document stand
// for, without expanding them. Refuse a document that it cannot read.
func Aliased(document []byte) (int, error) {
	if !bytes.Contains(document, []byte("&")) || !bytes.Contains(document, []byte("*")) || json.Valid(document) {
		return 0, nil
	}
	var root yaml.Node
	if err := yaml.Unmarshal(document, &root); err != nil {
		return 0, err
	}
	m := meter{anchored: map[*yaml.Node]int{}}
	m.size(&root)
	return m.aliased, nil
}

type meter struct {
	anchored map[*yaml.Node]int
	aliased  int
}

// size visits each node once: an anchor comes before its aliases.
func (m *meter) size(node *yaml.Node) int {
	if node.Kind == yaml.AliasNode {
		size, complete := m.anchored[node.Alias]
		if !complete {
			size = endless // The anchor contains itself.
		}
		m.aliased = min(m.aliased+size, endless)
		return size
	}
	size := len(node.Value) + 1
	for _, child := range node.Content {
		size = min(size+m.size(child), endless)
	}
	if node.Anchor != "" {
		m.anchored[node] = size
	}
	return size
}
