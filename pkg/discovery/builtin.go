package discovery

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"sync/atomic"

	apidiscoveryv2 "k8s.io/api/apidiscovery/v2"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	clientdiscovery "k8s.io/client-go/discovery"
)

// builtIn learns the built-in groups by asking the handler that serves them,
// since upstream gives no other way to read its aggregated document.
type builtIn struct {
	handler http.Handler
	known   atomic.Pointer[groups]
}

type groups struct {
	legacy     metav1.APIGroupList
	aggregated apidiscoveryv2.APIGroupDiscoveryList
}

// get takes a request for /apis.
func (b *builtIn) get(req *http.Request) (*groups, error) {
	if known := b.known.Load(); known != nil {
		return known, nil
	}
	found := &groups{}
	if err := b.ask(req, runtime.ContentTypeJSON, &found.legacy); err != nil {
		return nil, err
	}
	if err := b.ask(req, clientdiscovery.AcceptV2, &found.aggregated); err != nil {
		return nil, err
	}
	b.known.Store(found)
	return found, nil
}

func (b *builtIn) ask(req *http.Request, accept string, into runtime.Object) error {
	req = req.Clone(req.Context())
	req.Header = http.Header{"Accept": {accept}}
	answer := &recorder{header: http.Header{}, code: http.StatusOK}
	b.handler.ServeHTTP(answer, req)
	if answer.code != http.StatusOK {
		return fmt.Errorf("discovery of the built-in groups answered with status %d", answer.code)
	}
	return json.Unmarshal(answer.Bytes(), into)
}

type recorder struct {
	bytes.Buffer
	header http.Header
	code   int
}

func (r *recorder) Header() http.Header  { return r.header }
func (r *recorder) WriteHeader(code int) { r.code = code }
