package v1alpha1

import (
	rbacv1 "k8s.io/api/rbac/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/sdk/apis/conditions"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
)

// WorkspaceTypeName is the name of a WorkspaceType.
type WorkspaceTypeName string

// The built-in types, which live in the root workspace.
const (
	RootWorkspaceTypeName         WorkspaceTypeName = "root"
	UniversalWorkspaceTypeName    WorkspaceTypeName = "universal"
	OrganizationWorkspaceTypeName WorkspaceTypeName = "organization"
	TeamWorkspaceTypeName         WorkspaceTypeName = "team"
	HomeRootWorkspaceTypeName     WorkspaceTypeName = "homeroot"
	HomeBucketWorkspaceTypeName   WorkspaceTypeName = "homebucket"
	HomeWorkspaceTypeName         WorkspaceTypeName = "home"
)

// WorkspaceAPIBindingsInitializer is the built-in initializer that creates a type's defaultAPIBindings.
const WorkspaceAPIBindingsInitializer corev1alpha1.LogicalClusterInitializer = "system:apibindings"

// WorkspaceTypeVirtualWorkspaceURLsReady is True once a type's status.virtualWorkspaces is complete.
const WorkspaceTypeVirtualWorkspaceURLsReady conditions.ConditionType = "VirtualWorkspaceURLsReady"

// WorkspaceTypeReference points to a WorkspaceType.
//
// +structType=atomic
type WorkspaceTypeReference struct {
	// name is the WorkspaceType's name.
	Name WorkspaceTypeName `json:"name"`

	// path is the workspace that holds the WorkspaceType, such as root:acme.
	// +optional
	Path string `json:"path,omitempty"`
}

// String returns "<path>:<name>", or the name alone if there is no path.
func (r WorkspaceTypeReference) String() string {
	name := string(r.Name)
	if r.Path != "" {
		name = r.Path + ":" + name
	}
	return name
}

// WorkspaceType is a class of workspaces: where in the tree they may be, and what happens
// when one is created or deleted. Creating a workspace of a type takes the verb "use" on it.
//
// +k8s:deepcopy-gen:interfaces=k8s.io/apimachinery/pkg/runtime.Object
type WorkspaceType struct {
	metav1.TypeMeta `json:",inline"`

	// metadata holds the name, labels and annotations.
	// +optional
	metav1.ObjectMeta `json:"metadata,omitempty"`

	// spec holds the rules for workspaces of this type.
	// +optional
	Spec WorkspaceTypeSpec `json:"spec,omitempty"`

	// status holds the URLs for this type's controllers.
	// +optional
	Status WorkspaceTypeStatus `json:"status,omitempty"`
}

// WorkspaceTypeSpec holds the rules for the workspaces of a type.
type WorkspaceTypeSpec struct {
	// initializer keeps each new workspace Initializing until a controller removes
	// "<cluster ID of this type's workspace>:<type name>" from the status.initializers of its LogicalCluster.
	// +optional
	Initializer bool `json:"initializer,omitempty"`

	// terminator keeps each deleted workspace Terminating until a controller removes
	// "<cluster ID of this type's workspace>:<type name>" from the status.terminators of its LogicalCluster.
	// +optional
	Terminator bool `json:"terminator,omitempty"`

	// extend makes this type count as other types too, and take on their limits,
	// initializers and terminators.
	// +optional
	Extend WorkspaceTypeExtension `json:"extend,omitempty"`

	// additionalWorkspaceLabels are put on each Workspace of this type as it is created.
	// +optional
	AdditionalWorkspaceLabels map[string]string `json:"additionalWorkspaceLabels,omitempty"`

	// defaultChildWorkspaceType is the type of children that name none. Without it they are universal.
	// +optional
	DefaultChildWorkspaceType *WorkspaceTypeReference `json:"defaultChildWorkspaceType,omitempty"`

	// limitAllowedChildren limits the types of a workspace's children. Without it, any will do.
	// +optional
	LimitAllowedChildren *WorkspaceTypeSelector `json:"limitAllowedChildren,omitempty"`

	// limitAllowedParents limits the type of a workspace's parent. Without it, any will do.
	// +optional
	LimitAllowedParents *WorkspaceTypeSelector `json:"limitAllowedParents,omitempty"`

	// defaultAPIBindings are the APIExports that each new workspace binds before it is Ready.
	// +optional
	// +listType=atomic
	DefaultAPIBindings []APIExportReference `json:"defaultAPIBindings,omitempty"`

	// defaultAPIBindingLifecycle is InitializeOnly (the default), which binds defaultAPIBindings
	// once, or Maintain, which also carries later changes to existing workspaces.
	// +optional
	DefaultAPIBindingLifecycle *APIBindingLifecycleMode `json:"defaultAPIBindingLifecycle,omitempty"`

	// authenticationConfigurations is not supported: a WorkspaceType that sets it is refused.
	// Authentication is configured for the whole server.
	// +optional
	// +listType=atomic
	AuthenticationConfigurations []AuthenticationConfigurationReference `json:"authenticationConfigurations,omitempty"`

	// initializerPermissions are all that this type's initializer may do inside a workspace
	// that waits for it. Without them it acts as the workspace's creator.
	// +optional
	// +listType=atomic
	InitializerPermissions []rbacv1.PolicyRule `json:"initializerPermissions,omitempty"`

	// terminatorPermissions are all that this type's terminator may do inside a workspace
	// that waits for it. Without them it acts as the workspace's creator.
	// +optional
	// +listType=atomic
	TerminatorPermissions []rbacv1.PolicyRule `json:"terminatorPermissions,omitempty"`
}

// WorkspaceTypeExtension lists the types that a type builds on.
type WorkspaceTypeExtension struct {
	// with are the types extended. What they extend is extended too; a cycle is refused.
	// +optional
	// +listType=atomic
	With []WorkspaceTypeReference `json:"with,omitempty"`
}

// WorkspaceTypeSelector picks workspace types. Set either none or types.
type WorkspaceTypeSelector struct {
	// none picks no type at all.
	// +optional
	None bool `json:"none,omitempty"`

	// types picks these types and all that extend one of them.
	// +optional
	// +listType=atomic
	Types []WorkspaceTypeReference `json:"types,omitempty"`
}

// APIExportReference points to an APIExport.
type APIExportReference struct {
	// path is the workspace that holds the APIExport. The default is the workspace of the WorkspaceType.
	// +optional
	Path string `json:"path,omitempty"`

	// export is the APIExport's name.
	Export string `json:"export"`
}

// APIBindingLifecycleMode says for how long a type looks after its defaultAPIBindings.
type APIBindingLifecycleMode string

const (
	// APIBindingLifecycleModeInitializeOnly binds when a workspace is created, and never again.
	APIBindingLifecycleModeInitializeOnly APIBindingLifecycleMode = "InitializeOnly"
	// APIBindingLifecycleModeMaintain keeps existing workspaces in step with the type.
	APIBindingLifecycleModeMaintain APIBindingLifecycleMode = "Maintain"
)

// AuthenticationConfigurationReference would give a type authenticators of its own. It is not
// supported, and is declared so that it is refused by name and not dropped.
type AuthenticationConfigurationReference struct {
	// name is the configuration's name.
	Name string `json:"name"`
}

// WorkspaceTypeStatus holds the URLs for a type's controllers.
type WorkspaceTypeStatus struct {
	// conditions say whether the type is fit for use.
	// +optional
	// +listType=map
	// +listMapKey=type
	// +patchStrategy=merge
	// +patchMergeKey=type
	Conditions conditions.Conditions `json:"conditions,omitempty" patchStrategy:"merge" patchMergeKey:"type"`

	// virtualWorkspaces are where this type's initializer and terminator find the workspaces
	// that wait for them. Each shard has its own.
	// +optional
	// +listType=atomic
	VirtualWorkspaces []VirtualWorkspace `json:"virtualWorkspaces,omitempty"`
}

// VirtualWorkspace is an endpoint that shows a controller the workspaces that wait for it.
type VirtualWorkspace struct {
	// url is the endpoint. Append /clusters/* to list and watch, or /clusters/<id> to work in one workspace.
	URL string `json:"url"`

	// type is initializing or terminating.
	// +optional
	Type VirtualWorkspaceType `json:"type,omitempty"`
}

// VirtualWorkspaceType says which controller an endpoint is for.
type VirtualWorkspaceType string

// The endpoints of a WorkspaceType.
const (
	VirtualWorkspaceTypeInitializing VirtualWorkspaceType = "initializing"
	VirtualWorkspaceTypeTerminating  VirtualWorkspaceType = "terminating"
)

// WorkspaceTypeList is one page of WorkspaceTypes.
//
// +k8s:deepcopy-gen:interfaces=k8s.io/apimachinery/pkg/runtime.Object
type WorkspaceTypeList struct {
	metav1.TypeMeta `json:",inline"`

	// metadata holds the resource version and the token for the next page.
	// +optional
	metav1.ListMeta `json:"metadata"`

	// items are the WorkspaceTypes.
	Items []WorkspaceType `json:"items"`
}
