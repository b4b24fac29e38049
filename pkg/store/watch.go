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

const (
	// A watch reads its initial objects in pages of about pageBytes. The first is
	// short, since nothing is known yet of their size.
	firstPage = 8
	pageBytes = 1 << 20
)

var errExpired = apierrors.NewResourceExpired("too old resource version: the changes since then are no longer kept; list again")

// watcher decodes an event only when its reader is ready for one. Upstream's
// has three goroutines and buffers two hundred objects, which a tenant who
// never reads could multiply by thousands.
type watcher struct {
	reader
	ctx    context.Context
	stop   context.CancelFunc
	key    string
	opts   storage.ListOptions
	pace   Pace
	events chan watch.Event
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
	w := &watcher{reader: r, key: keyspace.Root + key, opts: opts, pace: paceFrom(ctx), events: make(chan watch.Event)}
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
	var err error
	if initial {
		after, err = w.sendInitial(after)
	}
	if err == nil {
		err = w.follow(after)
	}
	if err == nil || w.ctx.Err() != nil {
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

// sendInitial sends the present objects, and returns the revision that they are of.
func (w *watcher) sendInitial(notBefore int64) (revision int64, err error) {
	from, limit := w.key, int64(firstPage)
	for more := true; more; {
		page, err := w.page(from, limit, revision)
		if err != nil {
			return 0, err
		}
		if revision == 0 {
			if revision = page.Header.Revision; revision < notBefore {
				return 0, storage.NewTooLargeResourceVersionError(uint64(notBefore), uint64(revision), 1)
			}
			if err := w.backend.settle(w.ctx, w.location.GroupResource, revision); err != nil {
				return 0, err
			}
		}
		size := int64(1)
		for _, kv := range page.Kvs {
			if err := w.sendChange(kv, nil, kv.ModRevision); err != nil {
				return 0, err
			}
			from, size = string(kv.Key)+"\x00", size+int64(len(kv.Value))
		}
		more, limit = page.More, max(1, min(8*limit, limit*pageBytes/size))
	}
	if w.opts.SendInitialEvents != nil && w.opts.Predicate.AllowWatchBookmarks {
		return revision, w.sendBookmark(revision, true)
	}
	return revision, nil
}

func (w *watcher) page(from string, limit, revision int64) (*clientv3.GetResponse, error) {
	if among := amongFrom(w.ctx); among != nil {
		return w.backend.pageAmong(w.ctx, among, w.key, from, limit, revision)
	}
	// In process, etcd takes an empty end for no end at all.
	end := w.key + "\x00"
	if w.opts.Recursive {
		end = clientv3.GetPrefixRangeEnd(w.key)
	}
	return w.backend.client.KV.Get(w.ctx, from, clientv3.WithRange(end), clientv3.WithLimit(limit), clientv3.WithRev(revision))
}

func (w *watcher) follow(after int64) error {
	among := amongFrom(w.ctx)
	for resp := range w.backend.feed.Watch(w.ctx, w.key, after+1, w.opts.Predicate.AllowWatchBookmarks) {
		err := resp.Err()
		if resp.IsProgressNotify() {
			err = w.sendBookmark(resp.Header.Revision, false)
		}
		for _, event := range resp.Events {
			switch {
			case err != nil, !among.follows(event.Kv.Key):
			case event.PrevKv == nil && !event.IsCreate():
				err = errExpired
			case event.Type == clientv3.EventTypeDelete:
				err = w.sendChange(nil, event.PrevKv, event.Kv.ModRevision)
			default:
				err = w.sendChange(event.Kv, event.PrevKv, event.Kv.ModRevision)
			}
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

// sendChange tells of a change as the selectors see it: an object that comes to
// match is added, and one that ceases to is deleted.
func (w *watcher) sendChange(current, previous *mvccpb.KeyValue, revision int64) error {
	now, err := w.selected(current, revision)
	if err != nil {
		return err
	}
	if now != nil && previous != nil && w.opts.Predicate.Empty() {
		return w.send(watch.Modified, now)
	}
	switch before, err := w.selected(previous, revision); {
	case err != nil:
		return err
	case now != nil && before != nil:
		return w.send(watch.Modified, now)
	case now != nil:
		return w.send(watch.Added, now)
	case before != nil:
		return w.send(watch.Deleted, before)
	default:
		return nil
	}
}

// selected returns nil if there is no object, or the selectors leave it out.
func (w *watcher) selected(kv *mvccpb.KeyValue, revision int64) (runtime.Object, error) {
	if kv == nil {
		return nil, nil
	}
	if err := w.pace(w.ctx, len(kv.Value)); err != nil {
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
