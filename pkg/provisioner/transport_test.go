package provisioner

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"
)

type roundTripFunc func() error

func (f roundTripFunc) RoundTrip(*http.Request) (*http.Response, error) {
	return &http.Response{Body: http.NoBody}, f()
}

func TestASilentShardHoldsOneWorker(t *testing.T) {
	transport := &shardTransport{}
	send := func(shard roundTripFunc) error {
		transport.next = shard
		response, err := transport.RoundTrip(httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil))
		if err != nil {
			return err
		}
		return response.Body.Close()
	}
	// second is the result of a request that is made while another waits.
	second := func() error {
		var result error
		if err := send(func() error { result = send(func() error { return nil }); return nil }); err != nil {
			t.Fatal(err)
		}
		return result
	}
	if err := send(func() error { return http.ErrHandlerTimeout }); !errors.Is(err, http.ErrHandlerTimeout) {
		t.Fatal(err)
	}
	if err := second(); !errors.Is(err, errSilent) {
		t.Errorf("after a timeout, a second request gives %v", err)
	}
	if err := second(); err != nil {
		t.Errorf("after an answer, a second request gives %v", err)
	}
}
