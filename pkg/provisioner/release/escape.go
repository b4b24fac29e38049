package release

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"regexp"

	"k8s.io/apimachinery/pkg/types"
)

// bareInJSON matches the characters that JSON leaves as they are, and that YAML refuses or folds.
var bareInJSON = regexp.MustCompile("[\u007f-\u009f\ufeff\ufffe\uffff]")

// escaping keeps users' text intact in a server-side apply, which Helm sends as JSON and the server reads as YAML.
type escaping struct{ next http.RoundTripper }

func (e escaping) RoundTrip(request *http.Request) (*http.Response, error) {
	if request.Header.Get("Content-Type") != string(types.ApplyYAMLPatchType) {
		return e.next.RoundTrip(request)
	}
	body, err := io.ReadAll(request.Body)
	if err := errors.Join(err, request.Body.Close()); err != nil {
		return nil, err
	}
	body = bareInJSON.ReplaceAllFunc(body, func(found []byte) []byte { return fmt.Appendf(nil, `\u%04x`, bytes.Runes(found)[0]) })
	request = request.Clone(request.Context())
	request.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(body)), nil }
	request.Body, request.ContentLength = io.NopCloser(bytes.NewReader(body)), int64(len(body))
	return e.next.RoundTrip(request)
}
