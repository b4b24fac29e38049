package replica

import (
	"reflect"
	"testing"

	"github.com/kcp-dev/logicalcluster/v3"

	"arbor.dev/arbor/pkg/keyspace"
)

func TestJournal(t *testing.T) {
	var j journal
	j.forgetThrough(10)
	told := keyspace.Ref{Cluster: "parent", Name: "child"}
	j.add(notice{revision: 11, ref: keyspace.Ref{Cluster: "a"}})
	j.add(notice{revision: 12, ref: keyspace.Ref{Cluster: "a"}})
	j.add(notice{revision: 13, shard: "eu", ref: told})

	for _, c := range []struct {
		after int64
		shard string
		want  news
	}{
		{10, "eu", news{Changed: []logicalcluster.Name{"a"}, Told: []keyspace.Ref{told}}},
		{10, "us", news{Changed: []logicalcluster.Name{"a"}}},
		{12, "us", news{}},
		{9, "eu", news{Reset: true}},
		{21, "eu", news{Reset: true}},
	} {
		c.want.Revision = 20
		if got, _ := j.since(c.after, 20, c.shard); !reflect.DeepEqual(got, c.want) {
			t.Errorf("%s after %d: got %+v, want %+v", c.shard, c.after, got, c.want)
		}
	}
}

func TestJournalIsBoundedAndSaysWhatItDropped(t *testing.T) {
	const last = 3 * journalLength
	var j journal
	for revision := int64(1); revision <= last; revision++ {
		j.add(notice{revision: revision, ref: keyspace.Ref{Cluster: "a"}})
	}
	if len(j.notices) > journalLength {
		t.Errorf("it holds %d notices", len(j.notices))
	}
	oldest := j.notices[0].revision
	for after, reset := range map[int64]bool{oldest - 2: true, oldest - 1: false} {
		if got, _ := j.since(after, last, "eu"); got.Reset != reset {
			t.Errorf("after %d, with notices from %d on: reset is %v", after, oldest, got.Reset)
		}
	}
}
