package provisioner

import (
	"errors"
	"net/http"
	"sync"
	"sync/atomic"

	envv1alpha1 "arbor.dev/arbor/sdk/apis/environments/v1alpha1"
)

var errSilent = errors.New("the shard has stopped answering")

// shardTransport names the shard that it means, so that another at its address cannot
// answer for it. After a request without an answer it lets one through at a time, until
// one is answered. Otherwise a shard that hangs would hold every worker.
type shardTransport struct {
	name string
	next http.RoundTripper

	silent atomic.Bool
	trying sync.Mutex
}

func (t *shardTransport) RoundTrip(request *http.Request) (*http.Response, error) {
	if t.silent.Load() {
		if !t.trying.TryLock() {
			return nil, errSilent
		}
		defer t.trying.Unlock()
	}
	request = request.Clone(request.Context())
	request.Header.Set(envv1alpha1.ShardHeader, t.name)
	response, err := t.next.RoundTrip(request)
	t.silent.Store(err != nil)
	return response, err
}
