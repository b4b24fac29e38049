package agent

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"arbor.dev/arbor/pkg/agent/rpc"
)

const maxActivityBody = 1 << 20

// loopbackClient uses no proxy and follows no redirect, so a probe stays in the pod.
var loopbackClient = &http.Client{
	Transport:     &http.Transport{DisableKeepAlives: true},
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	Timeout:       5 * time.Second,
}

func httpActivity(ctx context.Context, get *rpc.HTTPGet) (time.Time, error) {
	url := fmt.Sprintf("http://localhost:%d/%s", get.Port, strings.TrimPrefix(get.Path, "/"))
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return time.Time{}, err
	}
	response, err := loopbackClient.Do(request)
	if err != nil {
		return time.Time{}, err
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode != http.StatusOK {
		return time.Time{}, fmt.Errorf("GET %s answers %d", url, response.StatusCode)
	}
	body, err := io.ReadAll(io.LimitReader(response.Body, maxActivityBody))
	if err != nil {
		return time.Time{}, fmt.Errorf("GET %s: %w", url, err)
	}
	at, err := timeInField(body, get.Field)
	if err != nil {
		return time.Time{}, fmt.Errorf("GET %s: %w", url, err)
	}
	return at, nil
}

// A Unix time in seconds stays below this until the year 5138, and one in milliseconds passed it in 1973.
const firstMillisecond = 1e11

// timeInField reads RFC 3339, or a Unix time in seconds or milliseconds. Null and zero
// are errors: they say that the program does not know, not that nobody is there.
func timeInField(document json.RawMessage, field string) (time.Time, error) {
	for name := range strings.SplitSeq(field, ".") {
		var object map[string]json.RawMessage
		if err := json.Unmarshal(document, &object); err != nil || object[name] == nil {
			return time.Time{}, fmt.Errorf("the answer is no JSON object with the field %q", field)
		}
		document = object[name]
	}
	var at time.Time
	if json.Unmarshal(document, &at) == nil && at.Unix() > 0 {
		return at, nil
	}
	var number float64
	if json.Unmarshal(document, &number) != nil || number <= 0 || number >= 1000*firstMillisecond {
		return time.Time{}, fmt.Errorf("the field %q holds neither an RFC 3339 time nor a Unix time", field)
	}
	if number < firstMillisecond {
		number *= 1000
	}
	return time.UnixMilli(int64(number)), nil
}
