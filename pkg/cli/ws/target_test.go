package ws

import (
	"reflect"
	"strings"
	"testing"
)

func TestParseTarget(t *testing.T) {
	at := func(a anchor, up int, names ...string) target { return target{anchor: a, up: up, names: names} }
	for arg, want := range map[string]target{
		".":                at(fromCurrent, 0),
		"./":               at(fromCurrent, 0),
		"..":               at(fromCurrent, 1),
		"../..":            at(fromCurrent, 2),
		"..:shop":          at(fromCurrent, 1, "shop"),
		"a":                at(fromCurrent, 0, "a"),
		"a:b":              at(fromCurrent, 0, "a", "b"),
		"a/b/":             at(fromCurrent, 0, "a", "b"),
		"a/../../b":        at(fromCurrent, 1, "b"),
		"./root":           at(fromCurrent, 0, "root"),
		"rooted":           at(fromCurrent, 0, "rooted"),
		":":                at(fromTop, 0, "root"),
		"root":             at(fromTop, 0, "root"),
		"root:":            at(fromTop, 0, "root"),
		"root/a":           at(fromTop, 0, "root", "a"),
		":root:a:..":       at(fromTop, 0, "root"),
		":2x8vq:a":         at(fromTop, 0, "2x8vq", "a"),
		":system:admin":    at(fromTop, 0, "system", "admin"),
		":user:oidc:Jo.D":  at(fromTop, 0, "user:oidc:Jo.D"),
		"~":                at(fromHome, 0),
		"~:notes":          at(fromHome, 0, "notes"),
		"~/..":             at(fromHome, 1),
		"/home/jo":         at(fromHome, 0),
		"/home/jo:notes":   at(fromHome, 0, "notes"),
		"/home/jo/notes/a": at(fromHome, 0, "notes", "a"),
	} {
		if got, err := parseTarget(arg, "/home/jo"); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q: got %+v, %v; want %+v", arg, got, err, want)
		}
	}
}

func TestParseTargetKnowsAnyHomeDirectory(t *testing.T) {
	for _, home := range []string{"/", "/root", "/home/jo/", `C:\Users\jo`} {
		got, err := parseTarget(home+":notes", home)
		if want := (target{anchor: fromHome, names: []string{"notes"}}); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("home %q: got %+v, %v", home, got, err)
		}
	}
}

func TestParseTargetRefuses(t *testing.T) {
	for arg, want := range map[string]string{
		"":           "is empty",
		"a::b":       "empty name",
		"::":         "empty name",
		"/home/joan": "starts with a slash",
		"root/..":    "above root",
		":..":        "must start with root",
		":.":         "must start with root",
	} {
		if _, err := parseTarget(arg, "/home/jo"); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", arg, err, want)
		}
	}
}
