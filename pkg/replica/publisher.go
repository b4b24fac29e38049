// Package replica copies the few objects that are read across shards to every
// shard, durably, so that they can be read while their own shard is down.
//
// A workspace is published while it holds an object that a Rule says so of.
// Each shard follows each other's journal, which names the published workspaces
// that have changed, fetches the shared objects of each, and stores the difference.
package replica

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/kcp-dev/logicalcluster/v3"

	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/shard/peer"
	"arbor.dev/arbor/pkg/store"
)

// Rule shares the objects at one location.
type Rule struct {
	Location keyspace.Location
	// Publishes says whether an object makes its workspace known to all shards;
	// only such objects are then copied. If nil, the location's objects publish
	// nothing, and all are copied along from a workspace that is published.
	Publishes func(keyspace.Key) bool
	// Needs names further objects, in the same workspace, to copy for the sake of
	// one that publishes. Their locations need a Rule with OnlyIfNeeded. It is
	// bound by the rules of feed.Handler.
	Needs func(store.Entry) []keyspace.Key
	// OnlyIfNeeded copies only the objects that some Needs names.
	OnlyIfNeeded bool
}

// Always is a Rule.Publishes for kinds that exist to be used from other workspaces.
func Always(keyspace.Key) bool { return true }

// Publisher is the side of the shard that holds the originals.
type Publisher struct {
	backend *store.Backend
	rules   map[keyspace.Location]Rule
	journal journal

	starting sync.Mutex
	started  bool

	mu sync.Mutex
	// published holds, for each workspace, the objects that publish it and what each needs.
	published map[logicalcluster.Name]map[keyspace.Key][]keyspace.Key
	// touched is, during the first scan, what the feed has told of since it began.
	touched map[keyspace.Key]bool
}

// NewPublisher makes a publisher. It does nothing until another shard first calls.
func NewPublisher(backend *store.Backend, peers *peer.Set) *Publisher {
	p := &Publisher{backend: backend, rules: map[keyspace.Location]Rule{}, published: map[logicalcluster.Name]map[keyspace.Key][]keyspace.Key{}}
	pollCall.Serve(peers, p.poll)
	fetchCall.Serve(peers, p.fetch)
	return p
}

// Share adds a rule, the same on every shard. Call it before the server starts.
func (p *Publisher) Share(rule Rule) { p.rules[rule.Location] = rule }

// Tell has one shard hear of an object of its own, such as the Workspace whose
// logical cluster has changed here. It is for a feed.Handler to call.
func (p *Publisher) Tell(shard string, ref keyspace.Ref, revision int64) {
	p.journal.add(notice{revision: revision, shard: shard, ref: ref})
}

func (p *Publisher) start(ctx context.Context) error {
	p.starting.Lock()
	defer p.starting.Unlock()
	if p.started {
		return nil
	}
	p.mu.Lock()
	p.touched = map[keyspace.Key]bool{}
	clear(p.published)
	p.mu.Unlock()

	cancel := p.backend.Feed().Subscribe(p.onChange)
	// Changes up to here may have gone by unseen, but the scan finds them.
	err := p.backend.Feed().Sync(ctx)
	p.journal.forgetThrough(p.backend.Feed().Revision())
	var prefixes []string
	for location, rule := range p.rules {
		if rule.Publishes != nil {
			prefixes = append(prefixes, location.Prefix())
		}
	}
	if err == nil {
		err = p.backend.Scan(ctx, prefixes, func(entry store.Entry) error {
			p.mu.Lock()
			defer p.mu.Unlock()
			if rule := p.rules[entry.Location]; !p.touched[entry.Key] && rule.Publishes != nil && rule.Publishes(entry.Key) {
				p.record(rule, entry)
			}
			return nil
		})
	}
	p.mu.Lock()
	p.touched = nil
	p.mu.Unlock()
	if p.started = err == nil; err != nil {
		cancel()
	}
	return err
}

// record notes an object that publishes, or its deletion if it has no value.
func (p *Publisher) record(rule Rule, entry store.Entry) {
	if entry.Value == nil {
		if delete(p.published[entry.Cluster], entry.Key); len(p.published[entry.Cluster]) == 0 {
			delete(p.published, entry.Cluster)
		}
		return
	}
	var needs []keyspace.Key
	if rule.Needs != nil {
		needs = slices.DeleteFunc(rule.Needs(entry), func(key keyspace.Key) bool { return key.Cluster != entry.Cluster })
	}
	if p.published[entry.Cluster] == nil {
		p.published[entry.Cluster] = map[keyspace.Key][]keyspace.Key{}
	}
	p.published[entry.Cluster][entry.Key] = needs
}

func (p *Publisher) onChange(change feed.Change) {
	rule, shared := p.rules[change.Location]
	if !shared {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case rule.Publishes != nil:
		if !rule.Publishes(change.Key) {
			return
		}
		if p.touched != nil {
			p.touched[change.Key] = true
		}
		p.record(rule, store.Entry{Key: change.Key, Revision: change.Revision, Value: change.Value})
	case p.published[change.Cluster] == nil, rule.OnlyIfNeeded && !p.isNeeded(change.Key):
		return
	}
	p.journal.add(notice{revision: change.Revision, ref: keyspace.Ref{Cluster: change.Cluster}})
}

func (p *Publisher) isNeeded(key keyspace.Key) bool {
	for _, needs := range p.published[key.Cluster] {
		if slices.Contains(needs, key) {
			return true
		}
	}
	return false
}

func (p *Publisher) poll(ctx context.Context, caller string, request pollRequest) (news, error) {
	if err := p.start(ctx); err != nil {
		return news{}, err
	}
	if err := p.backend.Feed().Sync(ctx); err != nil {
		return news{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, longestPoll)
	defer cancel()
	for {
		answer, added := p.journal.since(request.After, p.backend.Feed().Revision(), caller)
		if answer.Reset {
			p.mu.Lock()
			answer.Changed = slices.Collect(maps.Keys(p.published))
			p.mu.Unlock()
		}
		if !request.Wait || !answer.empty() {
			return answer, nil
		}
		select {
		case <-added:
		case <-ctx.Done():
			return answer, nil
		}
	}
}

// fetch returns nothing for a workspace that is not published.
func (p *Publisher) fetch(ctx context.Context, _ string, cluster logicalcluster.Name) (objects []object, err error) {
	if err := p.start(ctx); err != nil {
		return nil, err
	}
	if err := p.backend.Feed().Sync(ctx); err != nil {
		return nil, err
	}
	p.mu.Lock()
	published := p.published[cluster] != nil
	needed := slices.Concat(slices.Collect(maps.Values(p.published[cluster]))...)
	p.mu.Unlock()
	if !published {
		return nil, nil
	}

	add := func(entry store.Entry) error {
		data, err := p.backend.Decrypt(ctx, entry.Key, entry.Value)
		if store.IsUndecodable(err) {
			// Its copy is undecodable too. Without one, a bound that it sets would hold on no other shard.
			data, err = []byte{0}, nil
		}
		objects = append(objects, object{Key: entry.String(), Data: data})
		return err
	}
	for _, key := range needed {
		entry, exists, err := p.backend.Get(ctx, key)
		if exists {
			err = add(entry)
		}
		if err != nil {
			return nil, err
		}
	}
	var prefixes []string
	for location, rule := range p.rules {
		if !rule.OnlyIfNeeded {
			prefixes = append(prefixes, location.PrefixIn(cluster, ""))
		}
	}
	err = p.backend.Scan(ctx, prefixes, func(entry store.Entry) error {
		if rule := p.rules[entry.Location]; rule.Publishes != nil && !rule.Publishes(entry.Key) {
			return nil
		}
		return add(entry)
	})
	return objects, err
}

const longestPoll = 20 * time.Second
