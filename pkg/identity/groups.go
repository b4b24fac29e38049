package identity

import (
	"fmt"
	"slices"
	"strings"
)

// HasRequiredGroups evaluates a requirement such as "a,b;c": a and b, or c.
// Everyone meets the empty one.
func HasRequiredGroups(required string, groups []string) bool {
	if required == "" {
		return true
	}
	for alternative := range strings.SplitSeq(required, ";") {
		lacks := func(group string) bool { return !slices.Contains(groups, strings.TrimSpace(group)) }
		if !slices.ContainsFunc(strings.Split(alternative, ","), lacks) {
			return true
		}
	}
	return false
}

// ValidateRequiredGroups refuses a requirement that has a blank where a group belongs.
func ValidateRequiredGroups(required string) error {
	if required == "" {
		return nil
	}
	for group := range strings.SplitSeq(strings.ReplaceAll(required, ";", ","), ",") {
		if strings.TrimSpace(group) == "" {
			return fmt.Errorf(`a group's name is missing; write "a,b;c" for a and b, or c`)
		}
	}
	return nil
}
