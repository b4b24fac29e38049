package authn

import (
	"path"
	"slices"
	"strings"

	"k8s.io/apimachinery/pkg/util/validation/field"
	"k8s.io/apiserver/pkg/apis/apiserver"
	"k8s.io/apiserver/pkg/authentication/authenticator"
	"k8s.io/apiserver/pkg/authentication/user"
)

const publicPathsRule = "only /readyz, /livez, /healthz, their subpaths and /version can be open to anonymous requests"

func anonymous() *authenticator.Response {
	return &authenticator.Response{User: &user.DefaultInfo{Name: user.Anonymous, Groups: []string{user.AllUnauthenticated}}}
}

// isPublicPath says whether p can be served without credentials at all.
func isPublicPath(p string) bool {
	p = strings.TrimSuffix(p, "/")
	if p != path.Clean(p) {
		return false
	}
	for _, probe := range []string{"/readyz", "/livez", "/healthz"} {
		if p == probe || strings.HasPrefix(p, probe+"/") {
			return true
		}
	}
	return p == "/version"
}

// admitsAnonymous applies a configuration's anonymous section, which may be nil, to a path.
func admitsAnonymous(section *apiserver.AnonymousAuthConfig, p string) bool {
	if section == nil {
		return isPublicPath(p)
	}
	return section.Enabled && slices.Contains(section.Conditions, apiserver.AnonymousAuthCondition{Path: p})
}

// validateAnonymous lets the section narrow the public paths but not widen them.
func validateAnonymous(section *apiserver.AnonymousAuthConfig) field.ErrorList {
	if section == nil || !section.Enabled {
		return nil
	}
	conditions := field.NewPath("anonymous", "conditions")
	if len(section.Conditions) == 0 {
		return field.ErrorList{field.Required(conditions, publicPathsRule+"; list some of them, or remove the anonymous section for all")}
	}
	var errs field.ErrorList
	for i, condition := range section.Conditions {
		if !isPublicPath(condition.Path) {
			errs = append(errs, field.Invalid(conditions.Index(i).Child("path"), condition.Path, publicPathsRule))
		}
	}
	return errs
}
