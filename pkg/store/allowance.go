package store

import (
	"context"

	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apiserver/pkg/storage/etcd3"
)

// Allowance holds one watch to its tenant's share of the cores and of memory.
// Each method may wait, until ctx ends.
type Allowance interface {
	// Pace is told the stored size of what the watch is about to decode or pass over.
	Pace(ctx context.Context, bytes int) error
	// Reserve covers a watch that reads ahead of its client, by at most so many objects, until release is called.
	Reserve(ctx context.Context, objects int) (release func(), err error)
	// Enlarge lets the watch send large objects. The buffers that they leave behind last as long as
	// the watch, so it must end, at a point from which its client can resume, when it receives from wanted.
	Enlarge(ctx context.Context) (wanted <-chan struct{}, err error)
}

type allowanceKey struct{}

// WithAllowance limits the watch of a request.
func WithAllowance(ctx context.Context, allowance Allowance) context.Context {
	return context.WithValue(ctx, allowanceKey{}, allowance)
}

func allowanceFrom(ctx context.Context) Allowance {
	if allowance, ok := ctx.Value(allowanceKey{}).(Allowance); ok {
		return allowance
	}
	return unlimited{}
}

type unlimited struct{}

func (unlimited) Pace(context.Context, int) error                  { return nil }
func (unlimited) Reserve(context.Context, int) (func(), error)     { return func() {}, nil }
func (unlimited) Enlarge(context.Context) (<-chan struct{}, error) { return nil, nil }

type pauseKey struct{}

// WithPause has a request's list call pause before it decodes each object.
func WithPause(ctx context.Context, pause func()) context.Context {
	return context.WithValue(ctx, pauseKey{}, pause)
}

type pausingDecoder struct{ etcd3.Decoder }

func (d pausingDecoder) DecodeListItem(ctx context.Context, data []byte, revision uint64, newItem func() runtime.Object) (runtime.Object, error) {
	if pause, ok := ctx.Value(pauseKey{}).(func()); ok {
		pause()
	}
	return d.Decoder.DecodeListItem(ctx, data, revision, newItem)
}
