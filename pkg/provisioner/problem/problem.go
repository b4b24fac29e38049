// Package problem gives an error the reason under which an Environment's owner is told of it.
package problem

import "fmt"

// Error is something that keeps an Environment from running until a person acts or time passes.
type Error struct {
	// Reason is one CamelCase word.
	Reason  string
	Message string
	// Passing is true if waiting is all it takes, or is at least worth it.
	Passing bool
}

func (e *Error) Error() string { return e.Message }

// Waiting returns a problem under which an Environment is Pending.
func Waiting(reason, format string, args ...any) error {
	return &Error{Reason: reason, Message: fmt.Sprintf(format, args...), Passing: true}
}

// Refused returns a problem under which an Environment is Failed.
func Refused(reason, format string, args ...any) error {
	return &Error{Reason: reason, Message: fmt.Sprintf(format, args...)}
}
