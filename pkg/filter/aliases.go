package filter

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"strings"

	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"arbor.dev/arbor/pkg/yamlsize"
)

// WithBoundedAliases counts what a YAML body's aliases stand for towards the limit
// on a body. It reads the body, so it belongs after authorization.
func WithBoundedAliases(next http.Handler, limit int64) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if strings.Contains(strings.ToLower(req.Header.Get("Content-Type")), "yaml") {
			body, err := readYAML(req.Body, limit)
			if err != nil {
				Refuse(w, req, err)
				return
			}
			req = req.WithContext(req.Context())
			req.Body = io.NopCloser(bytes.NewReader(body))
		}
		next.ServeHTTP(w, req)
	})
}

func readBody(from io.Reader, limit int64) ([]byte, error) {
	body, err := io.ReadAll(io.LimitReader(from, limit+1))
	if err != nil {
		return nil, apierrors.NewBadRequest(fmt.Sprintf("reading the body: %v", err))
	}
	if int64(len(body)) > limit {
		return nil, apierrors.NewRequestEntityTooLargeError(fmt.Sprintf("limit is %d", limit))
	}
	return body, nil
}

func readYAML(from io.Reader, limit int64) ([]byte, error) {
	body, err := readBody(from, limit)
	if err != nil {
		return nil, err
	}
	aliased, err := yamlsize.Aliased(body)
	if err != nil {
		return nil, apierrors.NewBadRequest(fmt.Sprintf("the body is not YAML: %v", err))
	}
	if int64(len(body)+aliased) > limit {
		return nil, apierrors.NewRequestEntityTooLargeError(fmt.Sprintf("limit is %d, and counts what the YAML's aliases stand for", limit))
	}
	return body, nil
}
