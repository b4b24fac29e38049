package etcd

import (
	"context"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
)

// abandonableKV lets a caller walk away from GetStream by ending its context, as the storage layer
// does when a client hangs up during a list. clientv3 alone would keep a goroutine and two chunks
// for ever, waiting for them to be read.
type abandonableKV struct {
	clientv3.KV
}

func (kv abandonableKV) GetStream(ctx context.Context, key string, opts ...clientv3.OpOption) (clientv3.GetStreamChan, error) {
	in, err := kv.KV.GetStream(ctx, key, opts...)
	if err != nil {
		return nil, err
	}
	out := make(chan clientv3.RangeStreamResponse, 1)
	go func() {
		defer close(out)
		for chunk := range in {
			select {
			case out <- chunk:
			case <-ctx.Done():
				for range in {
				}
				// Make room for the error: a reader that is only slow must not take the
				// chunks so far for the whole range.
				select {
				case <-out:
				default:
				}
				out <- streamFailure(ctx.Err())
				return
			}
		}
	}()
	return out, nil
}

// streamFailure returns the response that ends a stream with err. Only clientv3 can build one.
func streamFailure(err error) clientv3.RangeStreamResponse {
	stream, _ := clientv3.NewKVFromKVClient(failingKV{err: err}, nil).GetStream(context.Background(), "")
	return <-stream
}

type failingKV struct {
	pb.KVClient
	err error
}

func (kv failingKV) RangeStream(context.Context, *pb.RangeRequest, ...grpc.CallOption) (pb.KV_RangeStreamClient, error) {
	none := make(chan *pb.RangeStreamResponse)
	close(none)
	return &rangeReceiver{chunks: none, err: kv.err}, nil
}
