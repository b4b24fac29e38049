package rpc

import (
	"context"
	"encoding/json"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
)

const serviceName = "arbor.agent.v1.Agent"

// ServerSession is the agent's end of an exec session.
type ServerSession = grpc.BidiStreamingServer[ExecRequest, ExecResponse]

// Service is what an agent implements.
type Service interface {
	Info(context.Context, *InfoRequest) (*Info, error)
	LastActivity(context.Context, *ActivityRequest) (*Activity, error)
	Exec(ServerSession) error
}

var execStream = grpc.StreamDesc{
	StreamName:    "Exec",
	ClientStreams: true,
	ServerStreams: true,
	Handler: func(service any, stream grpc.ServerStream) error {
		return service.(Service).Exec(&grpc.GenericServerStream[ExecRequest, ExecResponse]{ServerStream: stream})
	},
}

// NewServer serves the holders of a certificate for dnsName, and nobody else. It reads its
// own credentials from dir at each handshake, so a renewal needs no restart.
func NewServer(service Service, dir, dnsName string) *grpc.Server {
	server := grpc.NewServer(
		grpc.Creds(credentials.NewTLS(serverTLS(dir, dnsName))),
		grpc.ForceServerCodec(jsonCodec{}),
		// The pings end the sessions of a client that vanished.
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: time.Minute}),
	)
	server.RegisterService(&grpc.ServiceDesc{
		ServiceName: serviceName,
		HandlerType: (*Service)(nil),
		Methods:     []grpc.MethodDesc{unary("Info", service.Info), unary("LastActivity", service.LastActivity)},
		Streams:     []grpc.StreamDesc{execStream},
	}, service)
	return server
}

func unary[Request, Response any](name string, call func(context.Context, *Request) (*Response, error)) grpc.MethodDesc {
	return grpc.MethodDesc{
		MethodName: name,
		Handler: func(_ any, ctx context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
			request := new(Request)
			if err := decode(request); err != nil {
				return nil, err
			}
			return call(ctx, request)
		},
	}
}

type jsonCodec struct{}

func (jsonCodec) Name() string                             { return "json" }
func (jsonCodec) Marshal(message any) ([]byte, error)      { return json.Marshal(message) }
func (jsonCodec) Unmarshal(data []byte, message any) error { return json.Unmarshal(data, message) }
