// Package quantity bounds the text of a quantity. The time that Kubernetes' library
// takes to parse and compare one grows with its length and with its exponent's value.
package quantity

import (
	"fmt"
	"regexp"
)

// Three digits would do for one quantity, but a body can hold a hundred thousand.
var hugeExponent = regexp.MustCompile(`[eE][-+]?0*[1-9][0-9]{2}`)

// TooLongError states the limit.
type TooLongError struct{ MaxLength int }

func (e TooLongError) Error() string {
	return fmt.Sprintf("a quantity may have %d characters and an exponent of two digits at most", e.MaxLength)
}

// Check returns a TooLongError for a text that is past the limit. One that passes may still be no quantity.
func Check(text string, maxLength int) error {
	if len(text) > maxLength || hugeExponent.MatchString(text) {
		return TooLongError{MaxLength: maxLength}
	}
	return nil
}
