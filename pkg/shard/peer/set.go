package peer

import (
	"context"
	"crypto/tls"
	"maps"
	"net/url"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"k8s.io/klog/v2"
	"k8s.io/utils/ptr"

	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/shard"
	"arbor.dev/arbor/pkg/shard/credential"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
)

type heartbeatRequest struct {
	// BaseURL is the caller's own, as registered.
	BaseURL string `json:"baseURL,omitempty"`
}

type heartbeatAnswer struct {
	Workspaces int `json:"workspaces"`
}

var heartbeat = Method[heartbeatRequest, heartbeatAnswer]{Name: "heartbeat"}

// Set is all other shards. It follows the Shard objects.
type Set struct {
	fleet      *shard.Fleet
	feed       *feed.Feed
	credential *credential.Credential
	workspaces func() int
	routes     map[string]route
	workers    []func(context.Context, *Peer)
	outdated   chan struct{}
	// ownURL and rootURL are this shard's registered address, and the one that the root shard last gave as its own.
	ownURL, rootURL atomic.Pointer[string]

	mu        sync.RWMutex
	peers     map[string]*Peer
	listeners map[*func(string)]struct{}
}

// NewSet makes a set that is empty until it runs. workspaces counts those of this shard.
func NewSet(fleet *shard.Fleet, changes *feed.Feed, own *credential.Credential, workspaces func() int) *Set {
	s := &Set{
		fleet: fleet, feed: changes, credential: own, workspaces: workspaces, outdated: make(chan struct{}, 1),
		routes: map[string]route{}, peers: map[string]*Peer{}, listeners: map[*func(string)]struct{}{},
	}
	heartbeat.Serve(s, s.answerHeartbeat)
	greeting.Serve(s, s.answerGreeting)
	return s
}

// answerHeartbeat also learns that the root shard has moved. All else about
// shards is copied from there, which takes its address.
func (s *Set) answerHeartbeat(_ context.Context, caller string, request heartbeatRequest) (heartbeatAnswer, error) {
	if p := s.Get(caller); p != nil && caller == s.fleet.Root() && request.BaseURL != "" && request.BaseURL != p.URL.String() && !p.Status().Up {
		s.rootURL.Store(&request.BaseURL)
		s.markOutdated()
	}
	return heartbeatAnswer{Workspaces: s.workspaces()}, nil
}

func (s *Set) markOutdated() {
	select {
	case s.outdated <- struct{}{}:
	default:
	}
}

// ForEach has work run for each peer, for as long as that is one. Call it before Run.
func (s *Set) ForEach(work func(context.Context, *Peer)) { s.workers = append(s.workers, work) }

// Get returns a peer, or nil.
func (s *Set) Get(name string) *Peer {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.peers[name]
}

// All lists the peers.
func (s *Set) All() []*Peer {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return slices.Collect(maps.Values(s.peers))
}

// Status is that of any shard, this one too.
func (s *Set) Status(name string) Status {
	if name == s.fleet.Self {
		return Status{Up: true, Workspaces: s.workspaces()}
	}
	if p := s.Get(name); p != nil {
		return p.Status()
	}
	return Status{}
}

// OnUp has notify called, until cancel is, with the name of each peer that comes up.
func (s *Set) OnUp(notify func(shard string)) (cancel func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.listeners[&notify] = struct{}{}
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.listeners, &notify)
	}
}

func (s *Set) notify(name string) {
	s.mu.RLock()
	listeners := slices.Collect(maps.Keys(s.listeners))
	s.mu.RUnlock()
	for _, notify := range listeners {
		(*notify)(name)
	}
}

// Start brings the set in line with the Shard objects, and keeps it so until ctx
// ends. The function that it returns waits for the set's goroutines.
func (s *Set) Start(ctx context.Context) (wait func(), err error) {
	var running sync.WaitGroup
	context.AfterFunc(ctx, s.feed.Subscribe(func(feed.Change) { s.markOutdated() }, shard.Resources...))
	if err := s.update(ctx, &running); err != nil {
		return nil, err
	}
	running.Go(func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-s.outdated:
			}
			if err := s.update(ctx, &running); err != nil && ctx.Err() == nil {
				klog.FromContext(ctx).Error(err, "Reading the shards failed, will retry")
				time.AfterFunc(time.Second, s.markOutdated)
			}
		}
	})
	return running.Wait, nil
}

func (s *Set) update(ctx context.Context, running *sync.WaitGroup) error {
	shards, err := s.fleet.Shards(ctx)
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	before := s.peers
	s.peers = make(map[string]*Peer, len(shards))
	for _, member := range shards {
		address, digest := member.Spec.BaseURL, member.Annotations[corev1alpha1.ShardKeyAnnotationKey]
		switch member.Name {
		case s.fleet.Self:
			s.ownURL.Store(&address)
			continue
		case s.fleet.Root():
			// The root shard is never replaced, and a new key of its could be learnt only from itself.
			digest = ""
			if moved := s.rootURL.Load(); moved != nil && *moved == address {
				s.rootURL.CompareAndSwap(moved, nil)
			} else if moved != nil {
				address = *moved
			}
		}
		base, err := url.Parse(address)
		if err != nil {
			continue
		}
		if p := before[member.Name]; p != nil && *p.URL == *base && p.keyDigest == digest {
			s.peers[p.Name] = p
			delete(before, p.Name)
		} else {
			s.peers[member.Name] = s.connect(ctx, running, member.Name, base, digest)
		}
	}
	for _, gone := range before {
		gone.stop()
	}
	return nil
}

func (s *Set) connect(ctx context.Context, running *sync.WaitGroup, name string, base *url.URL, digest string) *Peer {
	p := &Peer{
		Name: name, URL: base, keyDigest: digest, nudge: make(chan struct{}, 1), changed: make(chan struct{}),
		tls: func() *tls.Config { return s.credential.ClientTLS(name, digest) },
	}
	ctx, p.stop = context.WithCancel(ctx)
	// Until a heartbeat has failed, calls are worth trying.
	link := p.newLink(ctx)
	p.link = link
	running.Go(func() { p.beat(ctx, link, s.heartbeatRequest, func() { s.notify(name) }) })
	for _, work := range s.workers {
		running.Go(func() { work(ctx, p) })
	}
	return p
}

func (s *Set) heartbeatRequest() heartbeatRequest {
	return heartbeatRequest{BaseURL: ptr.Deref(s.ownURL.Load(), "")}
}

// CountWorkspaces asks a peer now, instead of waiting for the next heartbeat.
func (s *Set) CountWorkspaces(ctx context.Context, name string) (int, error) {
	answer, err := heartbeat.Call(ctx, s, name, heartbeatRequest{})
	return answer.Workspaces, err
}
