package ws

import (
	"strings"
	"testing"
)

func TestNearMatches(t *testing.T) {
	names := []string{"a", "billing", "web", "web-eu", "web-us", "webshop", "production"}
	for typed, want := range map[string]string{
		"wbe":                     "web",
		"Billing":                 "billing",
		"biling":                  "billing",
		"prod":                    "production",
		"we":                      "web web-eu web-us",
		"web_eu":                  "web-eu",
		"x":                       "",
		"finance":                 "",
		strings.Repeat("a", 5000): "",
	} {
		if got := strings.Join(nearMatches(typed, names), " "); got != want {
			t.Errorf("%.20q: got %q, want %q", typed, got, want)
		}
	}
}
