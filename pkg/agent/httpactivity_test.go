package agent

import (
	"testing"
	"time"
)

func TestTimeInField(t *testing.T) {
	want := time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC)
	for _, tc := range []struct {
		body, field string
		ok          bool
	}{
		{`{"last_activity": "2026-01-02T03:04:05.000000Z"}`, "last_activity", true},
		{`{"a": {"b": "2026-01-02T04:04:05+01:00"}}`, "a.b", true},
		{`{"at": 1767323045}`, "at", true},
		{`{"at": 1767323045000}`, "at", true},
		{`{"at": null}`, "at", false},
		{`{"at": 0}`, "at", false},
		{`{"at": 1e300}`, "at", false},
		{`{"at": "0001-01-01T00:00:00Z"}`, "at", false},
		{`{"at": "yesterday"}`, "at", false},
		{`{"other": 1767323045}`, "at", false},
		{`<html>`, "at", false},
	} {
		got, err := timeInField([]byte(tc.body), tc.field)
		if (err == nil) != tc.ok || tc.ok && !got.Equal(want) {
			t.Errorf("%s in %s = %v, %v", tc.field, tc.body, got, err)
		}
	}
}
