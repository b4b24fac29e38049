package ws

import (
	"cmp"
	"slices"
	"strings"

	"k8s.io/apimachinery/pkg/util/validation"
)

const maxNearMatches = 3

// nearMatches returns the names that typed may have been meant for, best first:
// those a few slips away, and those that it is a part of.
func nearMatches(typed string, names []string) []string {
	typed = strings.ToLower(strings.TrimSpace(typed))
	if len(typed) > 2*validation.DNS1123LabelMaxLength {
		return nil
	}
	allowed := min(1+len(typed)/5, 3)
	distances := map[string]int{}
	var matches []string
	for _, name := range names {
		d := slips(typed, name)
		if d <= allowed && d < len(typed) || len(typed) > 1 && strings.Contains(name, typed) {
			distances[name] = d
			matches = append(matches, name)
		}
	}
	slices.SortFunc(matches, func(a, b string) int {
		return cmp.Or(cmp.Compare(distances[a], distances[b]), cmp.Compare(a, b))
	})
	return matches[:min(len(matches), maxNearMatches)]
}

// slips counts the insertions, deletions, replacements and swaps of neighbours that turn a into b.
func slips(a, b string) int {
	d := make([][]int, len(a)+1)
	for i := range d {
		d[i] = make([]int, len(b)+1)
		for j := range d[i] {
			switch {
			case i == 0 || j == 0:
				d[i][j] = i + j
			case a[i-1] == b[j-1]:
				d[i][j] = d[i-1][j-1]
			default:
				d[i][j] = 1 + min(d[i-1][j], d[i][j-1], d[i-1][j-1])
				if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
					d[i][j] = min(d[i][j], 1+d[i-2][j-2])
				}
			}
		}
	}
	return d[len(a)][len(b)]
}
