package backup

import (
	"context"
	"errors"
	"net/http"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apiserver/pkg/endpoints/request"
	"k8s.io/klog/v2"

	"arbor.dev/arbor/pkg/filter"
	"arbor.dev/arbor/pkg/identity"
)

const (
	// Path is where a shard serves its backup.
	Path = "/backup"
	// ErrorTrailer says why a backup that had begun was cut short.
	ErrorTrailer = "Arbor-Backup-Error"

	// maxDuration bounds how long a reader that has stalled keeps history from being compacted.
	maxDuration = time.Hour
)

var errNotAdmin = errors.New("a backup holds every key and Secret, so only the shard's own admin may take one; use the context shard-base of its admin.kubeconfig")

// Handler serves backups to the shard's admin, whatever RBAC grants to others. Those that are
// under way end with running.
func (s *Source) Handler(running context.Context) http.Handler {
	resource := schema.GroupResource{Resource: "backup"}
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if u, ok := request.UserFrom(req.Context()); !ok || !identity.IsShardAdmin(u) {
			filter.Refuse(w, req, apierrors.NewForbidden(resource, "", errNotAdmin))
			return
		}
		if req.Method != http.MethodGet {
			filter.Refuse(w, req, apierrors.NewMethodNotSupported(resource, req.Method))
			return
		}
		ctx, cancel := context.WithTimeout(req.Context(), maxDuration)
		defer cancel()
		defer context.AfterFunc(running, cancel)()

		w.Header().Set("Content-Type", "application/octet-stream")
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("Trailer", ErrorTrailer)
		if err := s.Write(ctx, w); err != nil {
			klog.FromContext(ctx).Error(err, "A backup was cut short")
			w.Header().Set(ErrorTrailer, err.Error())
		}
	})
}
