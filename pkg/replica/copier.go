package replica

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kcp-dev/logicalcluster/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/klog/v2"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/shard/peer"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/pkg/tree"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
)

const (
	// syncTimeout bounds what a slow shard adds to a request. One that has stopped
	// answering counts as down after about as long, and then adds nothing.
	syncTimeout   = 3 * time.Second
	retryInterval = 500 * time.Millisecond
)

var logicalClusters = keyspace.Location{GroupResource: corev1alpha1.Resource("logicalclusters")}

// Listener hears what a shard has told this one. After a reset it hears no refs,
// and must assume that anything may have changed there.
type Listener func(shard string, refs []keyspace.Ref, reset bool)

// Copier is the side of the shard that keeps the copies.
type Copier struct {
	publisher *Publisher
	directory tree.Directory
	peers     *peer.Set
	listener  atomic.Pointer[Listener]
	// sources maps each *peer.Peer to its *source.
	sources sync.Map
}

// source is the progress of copying from one shard.
type source struct {
	name string
	// turn is held while news is acted on.
	turn   chan struct{}
	cursor atomic.Int64
}

// NewCopier makes a copier that follows each peer, by the same rules as the publisher.
func NewCopier(publisher *Publisher, directory tree.Directory, peers *peer.Set) *Copier {
	c := &Copier{publisher: publisher, directory: directory, peers: peers}
	peers.ForEach(c.follow)
	return c
}

// Listen sets the one listener, until cancel is called.
func (c *Copier) Listen(listener Listener) (cancel func()) {
	c.listener.Store(&listener)
	return func() { c.listener.CompareAndSwap(&listener, nil) }
}

func (c *Copier) sourceOf(p *peer.Peer) *source {
	s, ok := c.sources.Load(p)
	if !ok {
		s, _ = c.sources.LoadOrStore(p, &source{name: p.Name, turn: make(chan struct{}, 1)})
	}
	return s.(*source)
}

// Sync brings the copies up to date with every shard that answers in time. For
// the others they stay as they are: that is what copies are for.
func (c *Copier) Sync(ctx context.Context) {
	peers := c.peers.All()
	if len(peers) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, syncTimeout)
	defer cancel()
	var rounds sync.WaitGroup
	for _, p := range peers {
		rounds.Go(func() { _ = c.round(ctx, c.sourceOf(p), false) })
	}
	rounds.Wait()
}

// SyncFrom brings the copies up to date with one shard, or fails.
func (c *Copier) SyncFrom(ctx context.Context, shard string) error {
	p := c.peers.Get(shard)
	if p == nil {
		return peer.Unavailable(shard)
	}
	return c.round(ctx, c.sourceOf(p), false)
}

func (c *Copier) follow(ctx context.Context, p *peer.Peer) {
	defer c.sources.Delete(p)
	for p.WaitUp(ctx) {
		err := c.round(ctx, c.sourceOf(p), true)
		if err == nil || ctx.Err() != nil {
			continue
		}
		if !apierrors.IsServiceUnavailable(err) {
			klog.FromContext(ctx).Error(err, "Copying from a shard failed, will retry", "shard", p.Name)
		}
		select {
		case <-ctx.Done():
		case <-time.After(retryInterval):
		}
	}
}

func (c *Copier) round(ctx context.Context, s *source, wait bool) error {
	after := s.cursor.Load()
	heard, err := pollCall.Call(ctx, c.peers, s.name, pollRequest{After: after, Wait: wait})
	if err != nil {
		return err
	}
	if listener := c.listener.Load(); listener != nil && (heard.Reset || len(heard.Told) > 0) {
		(*listener)(s.name, heard.Told, heard.Reset)
	}
	if heard.Reset || len(heard.Changed) > 0 {
		select {
		case s.turn <- struct{}{}:
			defer func() { <-s.turn }()
		case <-ctx.Done():
			return ctx.Err()
		}
		if now := s.cursor.Load(); now != after && now >= heard.Revision {
			return nil
		}
		if err := c.apply(ctx, s.name, heard); err != nil {
			return err
		}
	}
	for now := s.cursor.Load(); (now == after || now < heard.Revision) && !s.cursor.CompareAndSwap(now, heard.Revision); {
		now = s.cursor.Load()
	}
	return nil
}

func (c *Copier) apply(ctx context.Context, shard string, heard news) error {
	clusters := heard.Changed
	if heard.Reset {
		for _, known := range c.directory.Published.Select(func(known *tree.Cluster) bool { return known.Shard == shard }) {
			clusters = append(clusters, known.Name)
		}
		slices.Sort(clusters)
	}
	var failures []error
	for _, cluster := range slices.Compact(clusters) {
		err := store.ErrOvertaken
		for errors.Is(err, store.ErrOvertaken) {
			err = c.copyCluster(ctx, shard, cluster)
		}
		if apierrors.IsServiceUnavailable(err) || ctx.Err() != nil {
			return errors.Join(err, ctx.Err())
		} else if err != nil {
			failures = append(failures, fmt.Errorf("workspace %s: %w", cluster, err))
		}
	}
	return errors.Join(append(failures, c.publisher.backend.Feed().Sync(ctx))...)
}

func (c *Copier) copyCluster(ctx context.Context, shard string, cluster logicalcluster.Name) error {
	if known := c.directory.Get(cluster); tree.IsSystem(cluster) || (known != nil && known.Shard != shard) {
		return fmt.Errorf("it is not on shard %s", shard)
	}
	backend := c.publisher.backend
	writer, err := backend.NewCopyWriter(ctx, shard)
	if err != nil {
		return err
	}
	objects, err := fetchCall.Call(ctx, c.peers, shard, cluster)
	if err != nil {
		return err
	}
	puts := make(map[keyspace.Key][]byte, len(objects))
	for _, o := range objects {
		// A newer release may share more than this one knows of.
		if key, ok := keyspace.Parse(o.Key); ok && key.Cluster == cluster && c.publisher.rules[key.Location].Location == key.Location {
			puts[key] = o.Data
		}
	}
	var (
		prefixes []string
		deletes  []keyspace.Key
	)
	for location := range c.publisher.rules {
		prefixes = append(prefixes, location.Copy().PrefixIn(cluster, ""))
	}
	err = backend.Scan(ctx, prefixes, func(entry store.Entry) error {
		original := keyspace.Key{Location: entry.Original(), Ref: entry.Ref}
		if wanted, ok := puts[original]; !ok {
			deletes = append(deletes, original)
		} else if stored, err := backend.Decrypt(ctx, entry.Key, entry.Value); err == nil && bytes.Equal(stored, wanted) {
			delete(puts, original)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return write(ctx, writer, keyspace.Key{Location: logicalClusters, Ref: tree.RefOf(cluster)}, puts, deletes)
}

// write puts the LogicalCluster first and deletes it last: it is how a reset
// finds the copies again, also after a crash. Revocations come before grants.
func write(ctx context.Context, writer *store.CopyWriter, record keyspace.Key, puts map[keyspace.Key][]byte, deletes []keyspace.Key) error {
	if data, ok := puts[record]; ok {
		if err := writer.Put(ctx, record, data); err != nil {
			return err
		}
		delete(puts, record)
	}
	if i := slices.Index(deletes, record); i >= 0 {
		deletes = append(slices.Delete(deletes, i, i+1), record)
	}
	for _, key := range deletes {
		if err := writer.Delete(ctx, key); err != nil {
			return err
		}
	}
	for key, data := range puts {
		if err := writer.Put(ctx, key, data); err != nil {
			return err
		}
	}
	return nil
}
