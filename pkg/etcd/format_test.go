package etcd

import (
	"testing"

	"golang.org/x/sync/errgroup"
)

func TestFormat(t *testing.T) {
	for name, test := range map[string]struct {
		format  string
		refusal string
	}{
		"current":        {format: "1"},
		"newer":          {format: "2", refusal: "run a newer release"},
		"not a version":  {format: "one\ntwo", refusal: "not a format version"},
		"someone else's": {refusal: "belongs to another server"},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			conn := open(t, NewOptions(), dir)
			put(t, conn, "/registry/pods/default/web", "v")
			_, err := conn.Client.Delete(t.Context(), FormatKey)
			must(t, err)
			if test.format != "" {
				put(t, conn, FormatKey, test.format)
			}
			conn.Close()

			// Twice, since a refusal must not leave a claim behind.
			for range 2 {
				if test.refusal == "" {
					open(t, NewOptions(), dir).Close()
					continue
				}
				_, err = Open(t.Context(), NewOptions(), dir)
				wantOneLine(t, err, dir, test.refusal)
			}
		})
	}
}

func TestReplicasMayClaimAStoreAtOnce(t *testing.T) {
	conn := open(t, NewOptions(), t.TempDir())
	_, err := conn.Client.Delete(t.Context(), FormatKey)
	must(t, err)
	var replicas errgroup.Group
	for range 8 {
		replicas.Go(func() error {
			if err := ensureFormat(t.Context(), conn.Client); err != nil {
				return err
			}
			_, err := conn.Client.Put(t.Context(), "/registry/a", "v")
			return err
		})
	}
	must(t, replicas.Wait())
	resp, err := conn.Client.Get(t.Context(), "/arbor/format")
	must(t, err)
	if len(resp.Kvs) != 1 || string(resp.Kvs[0].Value) != "1" || resp.Kvs[0].Version != 1 {
		t.Errorf("want format 1, written once; got %v", resp.Kvs)
	}
}
