package rpc

import (
	"context"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
)

// ClientSession is the client's end of an exec session.
type ClientSession = grpc.BidiStreamingClient[ExecRequest, ExecResponse]

// Client calls one agent.
type Client struct {
	conn *grpc.ClientConn
}

// NewClient returns a client for the agent at address (host:port), which must belong to
// the same Environment as the credentials. It connects at the first call.
func NewClient(address string, creds Credentials) (*Client, error) {
	config, err := creds.clientTLS()
	if err != nil {
		return nil, err
	}
	conn, err := grpc.NewClient("passthrough:///"+address,
		grpc.WithTransportCredentials(credentials.NewTLS(config)),
		grpc.WithDefaultCallOptions(grpc.ForceCodec(jsonCodec{})),
		grpc.WithNoProxy(),
	)
	if err != nil {
		return nil, err
	}
	return &Client{conn: conn}, nil
}

// Close ends the connection and its sessions.
func (c *Client) Close() {
	_ = c.conn.Close() // It fails only when called twice.
}

// Info describes the agent.
func (c *Client) Info(ctx context.Context) (*Info, error) {
	info := new(Info)
	return info, c.conn.Invoke(ctx, method("Info"), &InfoRequest{}, info)
}

// LastActivity says when the Environment was last used.
func (c *Client) LastActivity(ctx context.Context, request *ActivityRequest) (*Activity, error) {
	activity := new(Activity)
	return activity, c.conn.Invoke(ctx, method("LastActivity"), request, activity)
}

// Exec runs a program in the pod. If ctx ends first, the program is hung up on.
func (c *Client) Exec(ctx context.Context, start *Start) (ClientSession, error) {
	stream, err := c.conn.NewStream(ctx, &execStream, method(execStream.StreamName))
	if err != nil {
		return nil, err
	}
	session := &grpc.GenericClientStream[ExecRequest, ExecResponse]{ClientStream: stream}
	return session, session.Send(&ExecRequest{Start: start})
}

func method(name string) string { return "/" + serviceName + "/" + name }
