package etcd

import (
	"context"
	"io"
	"strconv"
	"sync"
	"sync/atomic"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/etcdserver"
	"go.etcd.io/etcd/server/v3/etcdserver/api/v3client"
	"go.etcd.io/etcd/server/v3/etcdserver/api/v3rpc"
	"go.etcd.io/etcd/server/v3/proxy/grpcproxy/adapter"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
)

// newInProcessClient returns a client that calls server directly.
func newInProcessClient(server *etcdserver.EtcdServer) *clientv3.Client {
	client := v3client.New(server)
	kv := v3rpc.NewQuotaKVServer(server)
	settled := func() bool { return server.CommittedIndex() <= server.AppliedIndex() }
	client.KV = clientv3.NewKVFromKVClient(streamingKV{settled: settled, KVClient: adapter.KvServerToKvClient(kv), server: kv}, client)
	client.Watcher = replayer{&separateWatcher{Watcher: client.Watcher}, server}
	return client
}

// separateWatcher gives each watch a stream of its own. In process a stream has next to no buffer,
// and its two ends wait for each other for good when some dozens of its watches end at once.
type separateWatcher struct {
	clientv3.Watcher
	opened  atomic.Int64
	streams sync.Map // of the contexts of open watches
}

func (w *separateWatcher) Watch(ctx context.Context, key string, opts ...clientv3.OpOption) clientv3.WatchChan {
	// clientv3 shares a stream between watches whose metadata is equal.
	stream := metadata.AppendToOutgoingContext(ctx, "stream", strconv.FormatInt(w.opened.Add(1), 10))
	w.streams.Store(stream, nil)
	context.AfterFunc(ctx, func() { w.streams.Delete(stream) })
	return w.Watcher.Watch(stream, key, opts...)
}

func (w *separateWatcher) RequestProgress(context.Context) error {
	for key := range w.streams.Range {
		stream := key.(context.Context)
		if err := w.Watcher.RequestProgress(stream); err != nil && stream.Err() == nil {
			return err
		}
	}
	return nil
}

// streamingKV adds the one call that etcd's own adapter lacks. With it a long list is decoded a
// chunk at a time, and is not first held in memory as a whole.
type streamingKV struct {
	pb.KVClient
	server pb.KVServer
	// settled reports whether the sole member has applied all that is committed.
	settled func() bool
}

// Range skips raft's read barrier when there is nothing for it to wait for. It cannot be skipped
// always: etcd tells watchers of a write just before reads can see it.
func (kv streamingKV) Range(ctx context.Context, req *pb.RangeRequest, _ ...grpc.CallOption) (*pb.RangeResponse, error) {
	req.Serializable = kv.settled()
	return kv.server.Range(ctx, req)
}

// Txn does the same for a transaction that only reads. One that writes goes through raft anyway.
func (kv streamingKV) Txn(ctx context.Context, req *pb.TxnRequest, _ ...grpc.CallOption) (*pb.TxnResponse, error) {
	if len(req.Compare) == 0 && kv.settled() {
		for _, op := range req.Success {
			if read := op.GetRequestRange(); read != nil {
				read.Serializable = true
			}
		}
	}
	return kv.server.Txn(ctx, req)
}

func (kv streamingKV) RangeStream(ctx context.Context, req *pb.RangeRequest, _ ...grpc.CallOption) (pb.KV_RangeStreamClient, error) {
	req.Serializable = kv.settled()
	chunks := make(chan *pb.RangeStreamResponse)
	receiver := &rangeReceiver{chunks: chunks}
	go func() {
		defer close(chunks)
		receiver.err = kv.server.RangeStream(req, rangeSender{ctx: ctx, chunks: chunks})
	}()
	return receiver, nil
}

// rangeSender is the server's end of a stream. etcd calls only Context and Send.
type rangeSender struct {
	grpc.ServerStream
	ctx    context.Context
	chunks chan<- *pb.RangeStreamResponse
}

func (s rangeSender) Context() context.Context { return s.ctx }

func (s rangeSender) Send(chunk *pb.RangeStreamResponse) error {
	select {
	case s.chunks <- chunk:
		return nil
	case <-s.ctx.Done():
		return s.ctx.Err()
	}
}

// rangeReceiver is the client's end of a stream. clientv3 calls only Recv.
type rangeReceiver struct {
	grpc.ClientStream
	chunks <-chan *pb.RangeStreamResponse
	err    error // set before chunks is closed
}

func (r *rangeReceiver) Recv() (*pb.RangeStreamResponse, error) {
	if chunk, ok := <-r.chunks; ok {
		return chunk, nil
	}
	if r.err != nil {
		return nil, r.err
	}
	return nil, io.EOF
}
