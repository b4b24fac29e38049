package replica

import (
	"maps"
	"slices"
	"sync"

	"github.com/kcp-dev/logicalcluster/v3"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/shard/peer"
)

// journalLength bounds the journal. A shard that falls further behind starts over.
const journalLength = 8192

var (
	pollCall  = peer.Method[pollRequest, news]{Name: "poll"}
	fetchCall = peer.Method[logicalcluster.Name, []object]{Name: "fetch"}
)

type pollRequest struct {
	// After is the Revision of the last news that the caller has acted on, or 0.
	After int64 `json:"after"`
	// Wait holds the answer back for a while, until there is something to say.
	Wait bool `json:"wait,omitempty"`
}

// news is what has happened on a shard up to a revision of its etcd.
type news struct {
	Revision int64 `json:"revision"`
	// Reset says that the journal does not reach back far enough. Changed is then
	// all that is published, and whatever was told is lost.
	Reset   bool                  `json:"reset,omitempty"`
	Changed []logicalcluster.Name `json:"changed,omitempty"`
	Told    []keyspace.Ref        `json:"told,omitempty"`
}

func (n news) empty() bool { return !n.Reset && len(n.Changed) == 0 && len(n.Told) == 0 }

// object is a shared object under its original's key, not encrypted.
type object struct {
	Key  string `json:"key"`
	Data []byte `json:"data"`
}

// notice tells one shard of an object or, with no shard, all of a published workspace.
type notice struct {
	revision int64
	shard    string
	ref      keyspace.Ref
}

type journal struct {
	mu      sync.Mutex
	notices []notice
	// floor is the last revision of which notices may be missing.
	floor int64
	added chan struct{}
}

func (j *journal) add(n notice) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if len(j.notices) == journalLength {
		j.floor = max(j.floor, j.notices[journalLength/2-1].revision)
		j.notices = slices.Clone(j.notices[journalLength/2:])
	}
	j.notices = append(j.notices, n)
	if j.added != nil {
		close(j.added)
		j.added = nil
	}
}

func (j *journal) forgetThrough(revision int64) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.floor = max(j.floor, revision)
}

// since returns a shard's news, and a channel that closes when there may be more.
// The journal must have all notices up to the revision now.
func (j *journal) since(after, now int64, shard string) (news, <-chan struct{}) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.added == nil {
		j.added = make(chan struct{})
	}
	// A caller is ahead only if this shard was restored from a backup.
	if after < j.floor || after > now {
		return news{Revision: now, Reset: true}, j.added
	}
	changed, told := map[logicalcluster.Name]bool{}, map[keyspace.Ref]bool{}
	for _, n := range slices.Backward(j.notices) {
		if n.revision <= after {
			break
		}
		switch n.shard {
		case "":
			changed[n.ref.Cluster] = true
		case shard:
			told[n.ref] = true
		}
	}
	return news{Revision: now, Changed: slices.Collect(maps.Keys(changed)), Told: slices.Collect(maps.Keys(told))}, j.added
}
