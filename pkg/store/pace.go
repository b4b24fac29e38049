package store

import "context"

// Pace is told the stored size of each change that a watch is about to decode, and may hold it back.
type Pace func(ctx context.Context, bytes int) error

type paceKey struct{}

// WithPace paces the watches of a request.
func WithPace(ctx context.Context, pace Pace) context.Context {
	return context.WithValue(ctx, paceKey{}, pace)
}

func paceFrom(ctx context.Context) Pace {
	if pace, ok := ctx.Value(paceKey{}).(Pace); ok {
		return pace
	}
	return func(context.Context, int) error { return nil }
}
