package transfer

import (
	"slices"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime/schema"
)

// This file has all that is known of particular kinds. Any other is treated alike.

const (
	rbacGroup         = "rbac.authorization.k8s.io"
	admissionGroup    = "admissionregistration.k8s.io"
	tenancyGroup      = "tenancy.kcp.io"
	apisGroup         = "apis.kcp.io"
	environmentsGroup = "environments.arbor.dev"

	// adminBinding makes a workspace's creator its admin.
	adminBinding = "workspace-admin"
)

var (
	namespaces          = schema.GroupResource{Resource: "namespaces"}
	configMaps          = schema.GroupResource{Resource: "configmaps"}
	secrets             = schema.GroupResource{Resource: "secrets"}
	serviceAccounts     = schema.GroupResource{Resource: "serviceaccounts"}
	resourceQuotas      = schema.GroupResource{Resource: "resourcequotas"}
	roles               = schema.GroupResource{Group: rbacGroup, Resource: "roles"}
	clusterRoles        = schema.GroupResource{Group: rbacGroup, Resource: "clusterroles"}
	roleBindings        = schema.GroupResource{Group: rbacGroup, Resource: "rolebindings"}
	clusterRoleBindings = schema.GroupResource{Group: rbacGroup, Resource: "clusterrolebindings"}
	crds                = schema.GroupResource{Group: "apiextensions.k8s.io", Resource: "customresourcedefinitions"}
	logicalClusters     = schema.GroupResource{Group: "core.kcp.io", Resource: "logicalclusters"}
	workspaces          = schema.GroupResource{Group: tenancyGroup, Resource: "workspaces"}
	workspaceTypes      = schema.GroupResource{Group: tenancyGroup, Resource: "workspacetypes"}
	partitions          = schema.GroupResource{Group: "topology.kcp.io", Resource: "partitions"}
	apiSchemas          = schema.GroupResource{Group: apisGroup, Resource: "apiresourceschemas"}
	apiExports          = schema.GroupResource{Group: apisGroup, Resource: "apiexports"}
	apiBindings         = schema.GroupResource{Group: apisGroup, Resource: "apibindings"}
	endpointSlices      = schema.GroupResource{Group: apisGroup, Resource: "apiexportendpointslices"}
	templates           = schema.GroupResource{Group: environmentsGroup, Resource: "environmenttemplates"}
	environments        = schema.GroupResource{Group: environmentsGroup, Resource: "environments"}
)

// neverExported tell of one place and time.
var neverExported = []schema.GroupResource{
	{Resource: "events"}, {Group: "events.k8s.io", Resource: "events"}, {Group: "core.kcp.io", Resource: "shards"},
}

// stages are the order of an import: what is needed before what needs it.
var stages = [][]schema.GroupResource{
	// It has the groups that are required for entry, which must hold before there is anything to see.
	{logicalClusters},
	{namespaces},
	{serviceAccounts, roles, clusterRoles, crds, apiSchemas},
	{secrets, roleBindings, clusterRoleBindings},
	{apiExports, workspaceTypes, templates},
	{apiBindings},
	ordinaryStage:  nil,
	childrenStage:  {workspaces},
	restraintStage: {resourceQuotas},
}

const (
	ordinaryStage = 6 + iota
	childrenStage
	// restraintStage has what could refuse objects that were there before it: quotas, policies and webhooks.
	restraintStage
)

func stageOf(o *object) int {
	resource := o.resource().GroupResource()
	if resource.Group == admissionGroup {
		return restraintStage
	}
	if stage := slices.IndexFunc(stages, func(members []schema.GroupResource) bool { return slices.Contains(members, resource) }); stage >= 0 {
		return stage
	}
	return ordinaryStage
}

// pathFields name workspaces. A list on the way stands for each of its items.
var pathFields = map[schema.GroupResource][]string{
	workspaces:     {"spec.type.path"},
	apiBindings:    {"spec.reference.export.path"},
	endpointSlices: {"spec.export.path"},
	environments:   {"spec.templateRef.path"},
	workspaceTypes: {
		"spec.extend.with.path", "spec.defaultChildWorkspaceType.path", "spec.defaultAPIBindings.path",
		"spec.limitAllowedChildren.types.path", "spec.limitAllowedParents.types.path",
	},
}

// madeByServer reports whether the new workspace will get its own object of this sort.
func madeByServer(o *object) bool {
	ownedBy := func(kind string) bool {
		return slices.ContainsFunc(o.Body.GetOwnerReferences(), func(ref metav1.OwnerReference) bool { return ref.Kind == kind })
	}
	switch o.resource().GroupResource() {
	case configMaps:
		return o.Body.GetName() == "kube-root-ca.crt"
	case partitions:
		return ownedBy("PartitionSet")
	case endpointSlices:
		return ownedBy("APIExport")
	}
	return false
}

// definedBy returns the resources that can have objects because of a CRD or a binding.
func definedBy(o *object) (resources []schema.GroupResource) {
	status := func(list string) []any {
		items, _, _ := unstructured.NestedSlice(o.Body.Object, "status", list)
		return items
	}
	text := func(item any, field string) string {
		fields, _ := item.(map[string]any)
		value, _ := fields[field].(string)
		return value
	}
	established := func(c any) bool { return text(c, "type") == "Established" && text(c, "status") == "True" }
	switch {
	case o.is(crds) && slices.ContainsFunc(status("conditions"), established):
		resources = append(resources, schema.ParseGroupResource(o.Body.GetName()))
	case o.is(apiBindings):
		for _, bound := range status("boundResources") {
			resources = append(resources, schema.GroupResource{Group: text(bound, "group"), Resource: text(bound, "resource")})
		}
	}
	return resources
}

// serverKeepsStatus reports whether the status of a group's kinds is worked out anew.
func serverKeepsStatus(group string) bool {
	return slices.Contains([]string{"", crds.Group, admissionGroup, environmentsGroup}, group) || strings.HasSuffix(group, ".kcp.io")
}

// serverKeepsKey reports whether a label or an annotation is the server's to set.
func serverKeepsKey(key string) bool {
	switch key {
	case "kcp.io/cluster", "kcp.io/path", "core.kcp.io/shard", "tenancy.kcp.io/phase", "experimental.tenancy.kcp.io/owner", unfinishedAnnotation:
		return true
	}
	domain, _, _ := strings.Cut(key, "/")
	return strings.Contains(domain, "internal.") && isOurs(domain)
}

// serverKeepsFinalizer reports whether Arbor adds a finalizer where it is due.
func serverKeepsFinalizer(finalizer string) bool {
	domain, _, _ := strings.Cut(finalizer, "/")
	return isOurs(domain)
}

func isOurs(domain string) bool {
	return strings.HasSuffix("."+domain, ".kcp.io") || strings.HasSuffix("."+domain, ".arbor.dev")
}
