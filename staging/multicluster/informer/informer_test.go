package informer

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kcp-dev/logicalcluster/v3"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/watch"
)

type item = metav1.PartialObjectMetadata

// settings returns an object whose namespace and name are the same in every cluster.
func settings(cluster, uid, version string) *item {
	return &item{ObjectMeta: metav1.ObjectMeta{
		Namespace: "default", Name: "settings", UID: types.UID(uid), ResourceVersion: version,
		Annotations: map[string]string{logicalcluster.AnnotationKey: cluster},
	}}
}

// source serves streaming lists as a server does, so that the tests fail if the informer takes to them.
type source struct {
	items   []item
	changes *watch.RaceFreeFakeWatcher
}

func newSource(items ...item) source {
	return source{items: items, changes: watch.NewRaceFreeFake()}
}

func (s source) List(context.Context, metav1.ListOptions) (*metav1.PartialObjectMetadataList, error) {
	return &metav1.PartialObjectMetadataList{ListMeta: metav1.ListMeta{ResourceVersion: "3"}, Items: s.items}, nil
}

func (s source) Watch(_ context.Context, opts metav1.ListOptions) (watch.Interface, error) {
	if opts.SendInitialEvents != nil && *opts.SendInitialEvents {
		for _, obj := range s.items {
			s.changes.Add(&obj)
		}
		s.changes.Action(watch.Bookmark, &item{ObjectMeta: metav1.ObjectMeta{
			ResourceVersion: "3", Annotations: map[string]string{metav1.InitialEventsAnnotationKey: "true"},
		}})
	}
	return s.changes, nil
}

func describe(e Event[*item]) string {
	return fmt.Sprintf("%s %s@%s", e.Type, e.Key.Cluster, e.Object.ResourceVersion)
}

func TestEqualNamesStayApart(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	src := newSource(*settings("a", "1", "1"), *settings("a1", "2", "2"), *settings("a-1", "3", "3"))
	events := make(chan string, 10)
	informer := New(src, Options[*item]{OnEvent: func(e Event[*item]) { events <- describe(e) }})
	go informer.Run(ctx)
	if err := informer.WaitForSync(ctx); err != nil {
		t.Fatal(err)
	}
	if got := len(informer.ListAll()); got != 3 {
		t.Fatalf("%d objects after the first list, want 3", got)
	}

	src.changes.Modify(settings("a1", "2", "4"))
	src.changes.Delete(settings("a", "1", "5"))
	for _, want := range []string{"ADDED a@1", "ADDED a1@2", "ADDED a-1@3", "MODIFIED a1@4", "DELETED a@5"} {
		select {
		case got := <-events:
			if got != want {
				t.Fatalf("event %q, want %q", got, want)
			}
		case <-ctx.Done():
			t.Fatalf("no event %q", want)
		}
	}

	if _, ok := informer.Get(Key{"a", "default", "settings"}); ok || len(informer.store.clusters) != 2 {
		t.Error("cluster a is still in the copy")
	}
	if got, ok := informer.Get(Key{"a1", "default", "settings"}); !ok || got.ResourceVersion != "4" {
		t.Errorf("a1 has %v, want version 4", got)
	}
	if got := informer.List("a-1"); len(got) != 1 || got[0].ResourceVersion != "3" {
		t.Errorf("a-1 has %v, want version 3 alone", got)
	}
}

func TestRelistReportsWhatWasMissed(t *testing.T) {
	var events []string
	s := newStore(func(e Event[*item]) { events = append(events, describe(e)) })
	for _, list := range [][]any{
		{settings("same", "1", "1"), settings("changed", "2", "2"), settings("gone", "3", "3"), settings("reborn", "4", "4")},
		{settings("same", "1", "1"), settings("changed", "2", "5"), settings("reborn", "6", "6"), settings("new", "7", "7")},
	} {
		events = nil
		if err := s.Replace(list, ""); err != nil {
			t.Fatal(err)
		}
	}
	slices.Sort(events[:2])
	if want := []string{"DELETED gone@3", "DELETED reborn@4", "MODIFIED changed@5", "ADDED reborn@6", "ADDED new@7"}; !slices.Equal(events, want) {
		t.Errorf("events %q, want %q", events, want)
	}
}

func TestObjectWithoutClusterIsRefused(t *testing.T) {
	s := newStore[*item](nil)
	for _, err := range []error{s.Add(settings("", "1", "1")), s.Replace([]any{settings("", "1", "1")}, "")} {
		if err == nil || !strings.Contains(err.Error(), "kcp.io/cluster") || len(s.clusters) != 0 {
			t.Errorf("error %v, copy %v", err, s.clusters)
		}
	}
}

func Example() {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()

	// In a controller this is a client whose address ends in /clusters/*.
	client := newSource(*settings("web", "1", "1"), *settings("shop", "2", "2"))

	informer := New(client, Options[*metav1.PartialObjectMetadata]{
		OnEvent: func(e Event[*metav1.PartialObjectMetadata]) { fmt.Println(e.Type, e.Key) },
	})
	go informer.Run(ctx)
	if err := informer.WaitForSync(ctx); err != nil {
		fmt.Println(err)
	}
	// Output:
	// ADDED web|default/settings
	// ADDED shop|default/settings
}
