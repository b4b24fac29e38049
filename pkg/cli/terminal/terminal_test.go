package terminal

import (
	"strings"
	"testing"
	"time"
)

func TestEscape(t *testing.T) {
	for text, want := range map[string]string{
		`it's "李雷" \`:     `it's "李雷" \`,
		"\x1b]0;title\a":  `\x1b]0;title\a`,
		"a\r\nb":          `a\r\nb`,
		"\u009b2J\u202ex": `\u009b2J\u202ex`,
		"\x9b2J":          "\ufffd2J",
	} {
		if got := Escape(text); got != want {
			t.Errorf("Escape(%q) = %q, want %q", text, got, want)
		}
	}
}

func TestProgress(t *testing.T) {
	for _, tc := range []struct {
		name    string
		width   int
		elapsed time.Duration
		want    string
	}{
		{"a short wait is silent", 0, -time.Hour, ""},
		{"a log gets each change once", 0, time.Hour, "one\ntwo\\n\n"},
		{"a terminal gets one line that fits", 5, time.Hour, strings.Repeat("[1h0\r    \r", 3)},
	} {
		var out strings.Builder
		p := &Progress{out: &out, width: tc.width, start: time.Now().Add(-tc.elapsed)}
		p.Show("one")
		p.Show("one")
		p.Show("two\n")
		p.Clear()
		if out.String() != tc.want {
			t.Errorf("%s: got %q, want %q", tc.name, out.String(), tc.want)
		}
	}
}
