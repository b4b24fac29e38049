package filter

import (
	"bytes"
	"io"
	"net/http"
	"strings"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apiserver/pkg/endpoints/request"

	"arbor.dev/arbor/pkg/quantity"
)

// WithBoundedQuantities checks the quantities in the two sorts of patch whose result
// passes through no serializer. It reads the body, so it belongs after WithBoundedAliases.
func WithBoundedQuantities(next http.Handler, limit int64) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if check := patchCheck(req); check != nil {
			body, err := readBody(req.Body, limit)
			if err != nil {
				Refuse(w, req, err)
				return
			}
			if err := check(body); err != nil {
				Refuse(w, req, apierrors.NewBadRequest("reading the patch: "+err.Error()))
				return
			}
			req = req.WithContext(req.Context())
			req.Body = io.NopCloser(bytes.NewReader(body))
		}
		next.ServeHTTP(w, req)
	})
}

func patchCheck(req *http.Request) func([]byte) error {
	info, ok := request.RequestInfoFrom(req.Context())
	if !ok || req.Method != http.MethodPatch {
		return nil
	}
	fields := quantity.OfResource(schema.GroupResource{Group: info.APIGroup, Resource: info.Resource})
	if fields == nil {
		return nil
	}
	switch patchType, _, _ := strings.Cut(req.Header.Get("Content-Type"), ";"); types.PatchType(patchType) {
	case types.StrategicMergePatchType:
		return fields.CheckJSON
	case types.ApplyYAMLPatchType:
		return fields.CheckYAML
	default:
		return nil
	}
}
