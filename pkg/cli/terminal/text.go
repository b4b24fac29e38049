// Package terminal writes to a person's screen: text that cannot control it, and
// a progress line.
package terminal

import (
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode"
)

// Escape spells out each character of s that is not printable, such as a line break,
// an escape or a change of writing direction. Names and messages are chosen by other tenants.
func Escape(s string) string {
	var out strings.Builder
	for _, r := range s {
		if unicode.IsPrint(r) {
			out.WriteRune(r)
		} else {
			out.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return out.String()
}

// Linef writes exactly one line, escaped.
func Linef(w io.Writer, format string, args ...any) error {
	_, err := fmt.Fprintln(w, Escape(fmt.Sprintf(format, args...)))
	return err
}
