package store

import (
	"context"
	"errors"

	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime"
	utilruntime "k8s.io/apimachinery/pkg/util/runtime"
	"k8s.io/apimachinery/pkg/watch"
	"k8s.io/apiserver/pkg/storage"
	"k8s.io/utils/ptr"

	"arbor.dev/arbor/pkg/keyspace"
)

// largeBytes is the stored size from which an object needs Allowance.Enlarge.
const largeBytes = 64 << 10

var errExpired = apierrors.NewResourceExpired("too old resource version: the changes since then are no longer kept; list again")

var errDisplaced = errors.New("another watch needs this one's memory")

// watcher decodes an event only when its reader is ready for one. Upstream's
// has three goroutines and buffers two hundred objects, which a tenant who
// never reads could multiply by thousands.
type watcher struct {
	reader
	ctx    context.Context
	stop   context.CancelFunc
	key    string
	opts   storage.ListOptions
	events chan watch.Event

	allowance Allowance
	enlarged  bool
	wanted    <-chan struct{}
}

func (r reader) Watch(ctx context.Context, key string, opts storage.ListOptions) (watch.Interface, error) {
	key, err := storage.PrepareKey(r.location.ResourcePrefix(), key, opts.Recursive)
	if err != nil {
		return nil, err
	}
	after, err := r.Versioner().ParseResourceVersion(opts.ResourceVersion)
	if err != nil {
		return nil, err
	}
	initial := ptr.Deref(opts.SendInitialEvents, after == 0)
	if !initial && after == 0 {
		if after, err = r.GetCurrentResourceVersion(ctx); err != nil {
			return nil, err
		}
	}
	w := &watcher{reader: r, key: keyspace.Root + key, opts: opts, allowance: allowanceFrom(ctx), events: make(chan watch.Event)}
	w.ctx, w.stop = context.WithCancel(ctx)
	go w.run(int64(after), initial)
	return w, nil
}

func (w *watcher) Stop()                          { w.stop() }
func (w *watcher) ResultChan() <-chan watch.Event { return w.events }

func (w *watcher) run(after int64, initial bool) {
	defer utilruntime.HandleCrashWithContext(w.ctx)
	defer close(w.events)
	defer w.stop()
	after, err := w.catchUp(after, initial)
	if err == nil {
		err = w.follow(after)
	}
	if err == nil || errors.Is(err, errDisplaced) || w.ctx.Err() != nil {
		return
	}
	status := apierrors.APIStatus(apierrors.NewInternalError(err))
	if errors.Is(err, rpctypes.ErrCompacted) {
		status = errExpired
	} else {
		errors.As(err, &status)
	}
	_ = w.send(watch.Error, ptr.To(status.Status()))
}

func (w *watcher) send(kind watch.EventType, obj runtime.Object) error {
	select {
	case w.events <- watch.Event{Type: kind, Object: obj}:
		return nil
	case <-w.ctx.Done():
		return w.ctx.Err()
	}
}

// makeWay ends the watch as a timeout would.
func (w *watcher) makeWay(reached int64) error {
	if w.opts.Predicate.AllowWatchBookmarks {
		if err := w.sendBookmark(reached, false); err != nil {
			return err
		}
	}
	return errDisplaced
}

func (w *watcher) follow(after int64) error {
	responses := w.backend.feed.Watch(w.ctx, w.key, after+1, w.opts.Predicate.AllowWatchBookmarks)
	for {
		select {
		case <-w.wanted:
			return w.makeWay(after)
		case resp, open := <-responses:
			err := resp.Err()
			switch {
			case !open || err != nil:
				return err
			case len(resp.Events) > 0:
				after, err = resp.Events[len(resp.Events)-1].Kv.ModRevision, w.sendEvents(resp.Events)
			case resp.IsProgressNotify():
				after, err = resp.Header.Revision, w.sendBookmark(resp.Header.Revision, false)
			}
			if err != nil {
				return err
			}
		}
	}
}

func (w *watcher) sendEvents(events []*clientv3.Event) (err error) {
	among := amongFrom(w.ctx)
	for _, event := range events {
		switch {
		case !among.follows(event.Kv.Key):
		case event.PrevKv == nil && !event.IsCreate():
			err = errExpired
		case event.Type == clientv3.EventTypeDelete:
			err = w.sendChange(nil, event.PrevKv, event.Kv.ModRevision)
		default:
			err = w.sendChange(event.Kv, event.PrevKv, event.Kv.ModRevision)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (w *watcher) sendBookmark(revision int64, endsInitial bool) error {
	obj := w.newObject()
	err := w.Versioner().UpdateObject(obj, uint64(revision))
	if err == nil && endsInitial {
		err = storage.AnnotateInitialEventsEndBookmark(obj)
	}
	if err != nil {
		return err
	}
	return w.send(watch.Bookmark, obj)
}

func (w *watcher) sendChange(current, previous *mvccpb.KeyValue, revision int64) error {
	kind, obj, err := w.classify(current, previous, revision)
	if obj == nil || err != nil {
		return err
	}
	if w.enlarged || max(len(current.GetValue()), len(previous.GetValue())) < largeBytes {
		return w.send(kind, obj)
	}
	// The object is decoded again afterwards, so that those who wait hold nothing.
	if w.wanted, err = w.allowance.Enlarge(w.ctx); err != nil {
		return err
	}
	w.enlarged = true
	return w.sendChange(current, previous, revision)
}

// classify tells of a change as the selectors see it: an object that comes to match is
// added, and one that ceases to is deleted. The object is nil if there is nothing to tell.
func (w *watcher) classify(current, previous *mvccpb.KeyValue, revision int64) (watch.EventType, runtime.Object, error) {
	now, err := w.selected(current, revision)
	if err != nil || (now != nil && previous != nil && w.opts.Predicate.Empty()) {
		return watch.Modified, now, err
	}
	switch before, err := w.selected(previous, revision); {
	case now != nil && before != nil:
		return watch.Modified, now, err
	case now != nil:
		return watch.Added, now, err
	default:
		return watch.Deleted, before, err
	}
}

// selected returns nil if there is no object, or the selectors leave it out.
func (w *watcher) selected(kv *mvccpb.KeyValue, revision int64) (runtime.Object, error) {
	if kv == nil {
		return nil, nil
	}
	if err := w.allowance.Pace(w.ctx, len(kv.Value)); err != nil {
		return nil, err
	}
	obj, err := w.decode(w.ctx, kv, revision)
	if obj == nil || err != nil {
		return nil, err
	}
	if matches, err := w.opts.Predicate.Matches(obj); !matches {
		return nil, err
	}
	return obj, nil
}
