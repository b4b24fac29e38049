package etcd

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync/atomic"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/client/pkg/v3/transport"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/grpclog"
	"google.golang.org/grpc/status"
)

// connectTimeout is how long an external etcd has to give its first answer.
const connectTimeout = 5 * time.Second

func init() {
	// gRPC would report each failed dial on stderr, outside the server's log format. The same
	// failures reach callers as errors. The logger may only be set before gRPC is first used.
	grpclog.SetLoggerV2(grpclog.NewLoggerV2(io.Discard, io.Discard, io.Discard))
}

func (c *Connection) dialExternal(ctx context.Context, o Options) error {
	servers := strings.Join(o.Servers, ",")
	tlsConfig, err := clientTLS(o)
	if err != nil {
		return fmt.Errorf("cannot load --etcd-cafile, --etcd-certfile and --etcd-keyfile: %w", err)
	}
	// gRPC's default would keep the server down for up to two minutes after etcd is back.
	reconnect := backoff.DefaultConfig
	reconnect.BaseDelay, reconnect.MaxDelay = 100*time.Millisecond, 2*time.Second

	var running atomic.Bool
	config := clientv3.Config{
		Endpoints:            o.Servers,
		TLS:                  tlsConfig,
		DialKeepAliveTime:    30 * time.Second,
		DialKeepAliveTimeout: 10 * time.Second,
		MaxCallSendMsgSize:   maxRequestBytes,
		DialOptions:          []grpc.DialOption{grpc.WithConnectParams(grpc.ConnectParams{Backoff: reconnect, MinConnectTimeout: 20 * time.Second})},
		Logger:               newLogger(running.Load),
	}
	if members := newMembers(o.Servers); members != nil {
		stop, err := members.watch(config)
		if err != nil {
			return fmt.Errorf("cannot use etcd at %s: %w", servers, err)
		}
		c.onClose(stop)
		config.DialOptions = append(config.DialOptions, grpc.WithContextDialer(members.dial))
	}
	client, err := clientv3.New(config)
	if err != nil {
		return fmt.Errorf("cannot use etcd at %s: %w", servers, err)
	}
	c.setClient(client)

	connectCtx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	switch err := ensureFormat(connectCtx, client); {
	case err == nil:
	case ctx.Err() != nil:
		return ctx.Err()
	case errors.Is(err, context.DeadlineExceeded) || connectCtx.Err() != nil:
		return fmt.Errorf("cannot reach etcd at %s within %s (%s); check --etcd-servers and the --etcd-* TLS flags", servers, connectTimeout, dialFailure(ctx, client))
	default:
		return fmt.Errorf("cannot use etcd at %s: %w", servers, err)
	}
	running.Store(true)
	c.onClose(func() { running.Store(false) })
	return nil
}

func clientTLS(o Options) (*tls.Config, error) {
	if !o.usesTLS() {
		return nil, nil
	}
	// This configuration rereads the key pair for each handshake, so it can be rotated in place.
	return transport.TLSInfo{TrustedCAFile: o.CAFile, CertFile: o.CertFile, KeyFile: o.KeyFile}.ClientConfig()
}

// dialFailure says why the client has no connection. clientv3 waits for one and then reports only
// the deadline, whereas a call that does not wait is told of the last dial's error.
func dialFailure(ctx context.Context, client *clientv3.Client) string {
	ctx, cancel := context.WithTimeout(ctx, 200*time.Millisecond)
	defer cancel()
	_, err := pb.NewMaintenanceClient(client.ActiveConnection()).Status(ctx, &pb.StatusRequest{}, grpc.WaitForReady(false))
	if err == nil {
		return "it answers, but has no quorum"
	}
	if ctx.Err() != nil {
		return "no answer"
	}
	message := status.Convert(err).Message()
	if _, cause, ok := strings.Cut(message, "desc = "); ok {
		message = strings.TrimPrefix(strings.Trim(cause, `"`), "transport: ")
	}
	return strings.TrimPrefix(message, "Error while dialing: ")
}
