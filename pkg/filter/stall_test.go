package filter

import (
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"k8s.io/apiserver/pkg/endpoints/request"
)

const shortStall = 50 * time.Millisecond

func wantEnd(t *testing.T, ended <-chan struct{}) {
	t.Helper()
	select {
	case <-ended:
	case <-time.After(time.Minute):
		t.Fatal("the writer is still blocked")
	}
}

func writeUntilFailure(w io.Writer) {
	for data, err := make([]byte, 1<<20), error(nil); err == nil; {
		_, err = w.Write(data)
	}
}

func TestUnreadWatchIsEnded(t *testing.T) {
	for major, http2 := range map[int]bool{1: false, 2: true} {
		ended := make(chan struct{})
		handler := WithStallTimeout(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			defer close(ended)
			writeUntilFailure(w)
		}), shortStall)
		server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			_ = http.NewResponseController(w).Flush()
			handler.ServeHTTP(w, req.WithContext(request.WithRequestInfo(req.Context(), &request.RequestInfo{Verb: "watch"})))
		}))
		server.EnableHTTP2 = http2
		server.StartTLS()
		req, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, server.URL, nil)
		resp, err := server.Client().Do(req)
		if err != nil || resp.ProtoMajor != major {
			t.Fatalf("HTTP/%d: got %v, %v", major, resp, err)
		}
		wantEnd(t, ended)
		_ = resp.Body.Close()
		server.Close()
	}
}

func TestUnreadConnectionIsClosed(t *testing.T) {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = listener.Close() }()
	client, err := new(net.Dialer).DialContext(t.Context(), "tcp", listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = client.Close() }()
	conn, err := CloseStalled(listener, shortStall).Accept()
	if err != nil {
		t.Fatal(err)
	}
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		writeUntilFailure(conn)
	}()
	wantEnd(t, ended)
}
