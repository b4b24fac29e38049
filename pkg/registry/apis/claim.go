package apis

import (
	"regexp"
	"slices"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	metavalidation "k8s.io/apimachinery/pkg/apis/meta/v1/validation"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/apimachinery/pkg/util/validation/field"

	apisv1alpha2 "arbor.dev/arbor/sdk/apis/apis/v1alpha2"
)

const (
	// MaxClaims bounds the claims of an export, and the answers of a binding.
	MaxClaims = 64
	// maxSelectorBytes bounds what the server keeps in memory of each accepted claim.
	maxSelectorBytes = 2 << 10
)

var (
	// AllVerbs are what "*" stands for in a claim. It never covers bind, escalate or impersonate.
	AllVerbs = []string{"get", "list", "watch", "create", "update", "patch", "delete", "deletecollection"}
	// ReadVerbs are those that change nothing.
	ReadVerbs = AllVerbs[:3:3]

	claimsPath   = specPath.Child("permissionClaims")
	identityForm = regexp.MustCompile(`^[0-9a-f]{64}$`)
)

// claimable are the built-in resources that a provider can ask for, with the most
// verbs that it can get. Writing any of the others would give more than a claim says.
var claimable = []metav1.APIResource{
	{Version: "v1", Name: "configmaps", Kind: "ConfigMap", Namespaced: true, Verbs: AllVerbs, ShortNames: []string{"cm"}},
	{Version: "v1", Name: "secrets", Kind: "Secret", Namespaced: true, Verbs: AllVerbs},
	{Version: "v1", Name: "serviceaccounts", Kind: "ServiceAccount", Namespaced: true, Verbs: AllVerbs, ShortNames: []string{"sa"}},
	{Version: "v1", Name: "events", Kind: "Event", Namespaced: true, Verbs: AllVerbs, ShortNames: []string{"ev"}},
	{Version: "v1", Name: "resourcequotas", Kind: "ResourceQuota", Namespaced: true, Verbs: AllVerbs, ShortNames: []string{"quota"}},
	{Version: "v1", Name: "namespaces", Kind: "Namespace", Verbs: AllVerbs[:7:7], ShortNames: []string{"ns"}},
	{Group: "events.k8s.io", Version: "v1", Name: "events", Kind: "Event", Namespaced: true, Verbs: AllVerbs},
	{Group: "coordination.k8s.io", Version: "v1", Name: "leases", Kind: "Lease", Namespaced: true, Verbs: AllVerbs},
	{Group: "rbac.authorization.k8s.io", Version: "v1", Name: "roles", Kind: "Role", Namespaced: true, Verbs: AllVerbs},
	{Group: "rbac.authorization.k8s.io", Version: "v1", Name: "rolebindings", Kind: "RoleBinding", Namespaced: true, Verbs: AllVerbs},
	{Group: "rbac.authorization.k8s.io", Version: "v1", Name: "clusterroles", Kind: "ClusterRole", Verbs: AllVerbs},
	{Group: "rbac.authorization.k8s.io", Version: "v1", Name: "clusterrolebindings", Kind: "ClusterRoleBinding", Verbs: AllVerbs},
	{Group: "authentication.k8s.io", Version: "v1", Name: "tokenreviews", Kind: "TokenReview", Verbs: []string{"create"}},
	{Group: "authorization.k8s.io", Version: "v1", Name: "subjectaccessreviews", Kind: "SubjectAccessReview", Verbs: []string{"create"}},
	{Group: "authorization.k8s.io", Version: "v1", Name: "localsubjectaccessreviews", Kind: "LocalSubjectAccessReview", Namespaced: true, Verbs: []string{"create"}},
	{Group: "core.kcp.io", Version: "v1alpha1", Name: "logicalclusters", Kind: "LogicalCluster", Verbs: ReadVerbs},
	{Group: "tenancy.kcp.io", Version: "v1alpha1", Name: "workspaces", Kind: "Workspace", Verbs: ReadVerbs, ShortNames: []string{"ws"}},
	{Group: apisv1alpha2.GroupName, Version: "v1alpha2", Name: "apibindings", Kind: "APIBinding", Verbs: ReadVerbs},
}

// Claimable describes a built-in resource that can be claimed, and reports whether it is one.
func Claimable(resource apisv1alpha2.GroupResource) (metav1.APIResource, bool) {
	i := slices.IndexFunc(claimable, func(r metav1.APIResource) bool { return r.Group == resource.Group && r.Name == resource.Resource })
	if i < 0 {
		return metav1.APIResource{}, false
	}
	found := claimable[i]
	found.SingularName = strings.ToLower(found.Kind)
	return found, true
}

// mostVerbs is nil for a resource that cannot be claimed.
func mostVerbs(claim apisv1alpha2.PermissionClaim) []string {
	if claim.IdentityHash != "" {
		return AllVerbs
	}
	resource, _ := Claimable(claim.GroupResource)
	return resource.Verbs
}

// VerbsOf lists what a claim's verbs come to, without "*", in a fixed order.
func VerbsOf(claim apisv1alpha2.PermissionClaim) []string {
	return slices.DeleteFunc(slices.Clone(mostVerbs(claim)), func(verb string) bool {
		return !slices.Contains(claim.Verbs, verb) && !slices.Contains(claim.Verbs, "*")
	})
}

func validateClaim(claim apisv1alpha2.PermissionClaim, path *field.Path) field.ErrorList {
	errs := validateText(path.Child("resource"), claim.Resource, validation.IsDNS1035Label)
	if claim.Group != "" {
		errs = append(errs, validateText(path.Child("group"), claim.Group, validation.IsDNS1123Subdomain)...)
	}
	if claim.IdentityHash != "" && !identityForm.MatchString(claim.IdentityHash) {
		errs = append(errs, field.Invalid(path.Child("identityHash"), claim.IdentityHash, "must be the status.identityHash of an APIExport: 64 hex digits"))
	}
	if claim.DefaultSelector != nil {
		errs = append(errs, validateSelector(*claim.DefaultSelector, path.Child("defaultSelector"))...)
	}
	known := append([]string{"*"}, AllVerbs...)
	switch {
	case len(claim.Verbs) == 0:
		return append(errs, field.Required(path.Child("verbs"), `name at least one, or "*"`))
	case len(claim.Verbs) > len(known):
		return append(errs, field.TooMany(path.Child("verbs"), len(claim.Verbs), len(known)))
	}
	for i, verb := range claim.Verbs {
		if !slices.Contains(known, verb) {
			errs = append(errs, field.NotSupported(path.Child("verbs").Index(i), verb, known))
		}
	}
	return errs
}

func validateClaimable(claim apisv1alpha2.PermissionClaim, builtIn func(group string) bool, path *field.Path) (errs field.ErrorList) {
	most := mostVerbs(claim)
	switch own := builtIn(claim.Group); {
	case own && claim.IdentityHash != "":
		return field.ErrorList{field.Forbidden(path.Child("identityHash"), "a built-in resource has no identity; leave it out")}
	case own && most == nil:
		names := make([]string, len(claimable))
		for i, r := range claimable {
			names[i] = schema.GroupResource{Group: r.Group, Resource: r.Name}.String()
		}
		return field.ErrorList{field.NotSupported(path.Child("resource"), claim.String(), names)}
	case most == nil:
		return field.ErrorList{field.Required(path.Child("identityHash"), "the status.identityHash of the APIExport that has "+claim.String())}
	}
	for i, verb := range claim.Verbs {
		if slices.Contains(AllVerbs, verb) && !slices.Contains(most, verb) {
			errs = append(errs, field.NotSupported(path.Child("verbs").Index(i), verb, most))
		}
	}
	return errs
}

func hasLabels(selector apisv1alpha2.PermissionClaimSelector) bool {
	return len(selector.MatchLabels)+len(selector.MatchExpressions) > 0
}

func validateSelector(selector apisv1alpha2.PermissionClaimSelector, path *field.Path) field.ErrorList {
	switch {
	case selector.MatchAll && hasLabels(selector):
		return field.ErrorList{field.Forbidden(path.Child("matchAll"), "cannot be set together with matchLabels or matchExpressions")}
	case !selector.MatchAll && !hasLabels(selector):
		return field.ErrorList{field.Required(path, "set matchAll: true, or give matchLabels or matchExpressions")}
	case selector.Size() > maxSelectorBytes:
		return field.ErrorList{field.TooLong(path, "", maxSelectorBytes)}
	}
	return metavalidation.ValidateLabelSelector(&selector.LabelSelector, metavalidation.LabelSelectorValidationOptions{}, path)
}
