// Package etcd connects the server to its store: an etcd that runs in process, or an external
// cluster. Either way it checks the store's format and keeps its history compacted. The embedded
// one also defragments itself, and tells when it is running out of room.
package etcd

import (
	"context"
	"slices"
	"sync"

	clientv3 "go.etcd.io/etcd/client/v3"
	"k8s.io/apiserver/pkg/storage/etcd3"
	"k8s.io/utils/clock"
)

// maxRequestBytes leaves room around the largest request body that the API accepts (3 MiB).
const maxRequestBytes = 4 << 20

// Connection is the one etcd client of a server, and whatever runs behind it.
type Connection struct {
	Client *clientv3.Client

	// space is nil with an external etcd.
	space     *space
	retention retention

	failed    chan error
	closers   []func()
	closeOnce sync.Once
}

// Open returns a connection that is ready for reads and writes. dataDir is where an embedded
// etcd keeps its files. ctx bounds the opening only; the connection lives until Close.
func Open(ctx context.Context, o Options, dataDir string) (*Connection, error) {
	c := &Connection{failed: make(chan error, 1)}
	var err error
	if len(o.Servers) == 0 {
		_, err = c.startEmbedded(ctx, o, dataDir)
	} else if err = c.dialExternal(ctx, o); err == nil {
		c.onClose(etcd3.NewCompactor(c.Client, o.CompactionInterval, clock.RealClock{}, nil).Stop)
	}
	if err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// Failed delivers an error if the embedded etcd stops before Close is called.
func (c *Connection) Failed() <-chan error {
	return c.failed
}

// Close ends all watches and, if etcd is embedded, stops it. It may be called more than once.
func (c *Connection) Close() {
	c.closeOnce.Do(func() {
		for _, closer := range slices.Backward(c.closers) {
			closer()
		}
	})
}

func (c *Connection) onClose(closer func()) {
	c.closers = append(c.closers, closer)
}

func (c *Connection) setClient(client *clientv3.Client) {
	client.KV = abandonableKV{client.KV}
	c.Client = client
	// The error only repeats that the client's context is now cancelled.
	c.onClose(func() { _ = client.Close() })
}
