package ws

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// anchor is where a target starts.
type anchor int

const (
	fromCurrent anchor = iota
	fromTop
	fromHome
)

const (
	rootName    = "root"
	aliasPrefix = "user:"
	separators  = ":/"
)

// target is a workspace as a user types it: go up from an anchor, then down through names.
// From the top, the first name is root, a cluster ID or an alias.
type target struct {
	anchor anchor
	up     int
	names  []string
}

func (t target) isCurrent() bool {
	return t.anchor == fromCurrent && t.up == 0 && len(t.names) == 0
}

// parseTarget reads an argument. homeDir is what the shell turns an unquoted ~ into.
// Names are not checked here: a misspelt one is worth a near match.
func parseTarget(arg, homeDir string) (target, error) {
	var t target
	rest := arg
	if below, ok := cutAnchor(arg, "~", homeDir, strings.TrimRight(homeDir, "/")); ok {
		t.anchor, rest = fromHome, below
	} else if below, ok := cutAnchor(arg, rootName); ok {
		t.anchor, t.names, rest = fromTop, []string{rootName}, below
	} else if arg == ":" {
		return target{anchor: fromTop, names: []string{rootName}}, nil
	} else if strings.HasPrefix(arg, ":"+aliasPrefix) {
		// A user's name may hold colons, so it is for the server to read.
		return target{anchor: fromTop, names: []string{strings.TrimRight(arg[1:], separators)}}, nil
	} else if below, ok := strings.CutPrefix(arg, ":"); ok {
		t.anchor, rest = fromTop, below
	} else if strings.HasPrefix(arg, "/") {
		return t, fmt.Errorf("%q starts with a slash; a full path starts with a colon, as in :root:acme", arg)
	} else if arg == "" {
		return t, errors.New("the workspace name is empty")
	}

	steps := strings.Split(strings.ReplaceAll(rest, "/", ":"), ":")
	// Completion leaves a separator at the end.
	if last := len(steps) - 1; steps[last] == "" {
		steps = steps[:last]
	}
	if slices.Contains(steps, "") {
		return t, fmt.Errorf("%q has an empty name in it; join names with one colon or slash", arg)
	}
	for _, step := range steps {
		switch {
		case t.anchor == fromTop && len(t.names) == 0 && strings.Trim(step, ".") == "":
			return t, fmt.Errorf("%q must start with root or a cluster ID, as in :root:acme", arg)
		case step == ".":
		case step != "..":
			t.names = append(t.names, step)
		case t.anchor == fromTop && len(t.names) == 1:
			return t, fmt.Errorf("%q leads above %s", arg, t.names[0])
		case len(t.names) > 0:
			t.names = t.names[:len(t.names)-1]
		default:
			t.up++
		}
	}
	return t, nil
}

// cutAnchor returns what follows in arg, if its first step is one of the spellings.
func cutAnchor(arg string, spellings ...string) (rest string, ok bool) {
	for _, spelling := range spellings {
		rest, ok := strings.CutPrefix(arg, spelling)
		switch {
		case !ok || spelling == "":
		case rest == "":
			return "", true
		case strings.ContainsAny(rest[:1], separators):
			return rest[1:], true
		}
	}
	return "", false
}
