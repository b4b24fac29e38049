package inprocess

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"k8s.io/apiserver/pkg/authentication/user"
	"k8s.io/apiserver/pkg/endpoints/request"

	"arbor.dev/arbor/staging/multicluster"
)

func post(ctx context.Context, t *testing.T, handler http.HandlerFunc) (*http.Response, error) {
	t.Helper()
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://host/a%2Fb?c=d", strings.NewReader("body"))
	if err != nil {
		t.Fatal(err)
	}
	return Transport{Handler: handler, User: &user.DefaultInfo{Name: "adam"}}.RoundTrip(req)
}

func TestHandlerGetsTheUserAndNothingOfTheCallersContext(t *testing.T) {
	resp, err := post(multicluster.WithCluster(t.Context(), "other"), t, func(w http.ResponseWriter, req *http.Request) {
		u, _ := request.UserFrom(req.Context())
		_, inCluster := multicluster.ClusterFrom(req.Context())
		body, _ := io.ReadAll(req.Body)
		w.Header().Set("Retry-After", "1")
		w.WriteHeader(http.StatusTooManyRequests)
		_, _ = fmt.Fprintf(w, "%s %t %s %s", u.GetName(), inCluster, req.RequestURI, body)
	})
	if err != nil {
		t.Fatal(err)
	}
	body, err := io.ReadAll(resp.Body)
	if got, want := fmt.Sprintf("%d %s %s", resp.StatusCode, resp.Header.Get("Retry-After"), body), "429 1 adam false /a%2Fb?c=d body"; got != want || err != nil {
		t.Errorf("got %q, %v; want %q", got, err, want)
	}
}

func TestStreamEndsWithItsReaderOrContext(t *testing.T) {
	for _, byContext := range []bool{false, true} {
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		ended := make(chan struct{})
		resp, err := post(ctx, t, func(w http.ResponseWriter, req *http.Request) {
			defer close(ended)
			w.(http.Flusher).Flush()
			_, _ = io.WriteString(w, "never read")
			<-req.Context().Done()
		})
		if err != nil {
			t.Fatal(err)
		}
		if byContext {
			cancel()
		} else if err := resp.Body.Close(); err != nil {
			t.Fatal(err)
		}
		<-ended
	}
}

func TestAbortedAnswerIsAnError(t *testing.T) {
	resp, err := post(t.Context(), t, func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, "half")
		panic(http.ErrAbortHandler)
	})
	if err != nil {
		t.Fatal(err)
	}
	if body, err := io.ReadAll(resp.Body); err == nil {
		t.Errorf("read %q as if it were whole", body)
	}
}
