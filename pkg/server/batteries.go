package server

import (
	"fmt"
	"slices"
	"strings"

	"k8s.io/apimachinery/pkg/util/sets"
)

const (
	batteryAdmin          = "admin"
	batteryWorkspaceTypes = "workspace-types"
)

var allBatteries = []string{batteryAdmin, batteryWorkspaceTypes}

// parseBatteries reads --batteries-included: a whole list, or changes to the default one.
func parseBatteries(entries []string) (sets.Set[string], error) {
	isChange := func(entry string) bool { return strings.HasPrefix(entry, "+") || strings.HasPrefix(entry, "-") }
	changes := len(entries) > 0 && isChange(entries[0])
	included := sets.New[string]()
	if changes {
		included.Insert(allBatteries...)
	}
	for _, entry := range entries {
		name := entry
		if isChange(entry) {
			name = entry[1:]
		}
		switch {
		case isChange(entry) != changes:
			return nil, fmt.Errorf("--batteries-included takes either names or changes (+name, -name), not both")
		case !slices.Contains(allBatteries, name):
			return nil, fmt.Errorf("--batteries-included: there is no battery %q; there are %s", name, strings.Join(allBatteries, ", "))
		case entry[0] == '-':
			included.Delete(name)
		default:
			included.Insert(name)
		}
	}
	return included, nil
}
