package v1alpha1

import "arbor.dev/arbor/sdk/apis/conditions"

const (
	// ManifestsAnnotationKey on a WorkspaceType names a ConfigMap in the type's workspace, as
	// "<namespace>/<name>". Its manifests are applied to each new workspace before it is Ready.
	ManifestsAnnotationKey = "arbor.dev/manifests"

	// ManifestsInitializerPrefix, followed by "<cluster ID of the type's workspace>:<type name>",
	// is the built-in initializer that applies a type's manifests.
	ManifestsInitializerPrefix = "system:manifests:"
)

const (
	// WorkspaceManifestsApplied is on the workspaces whose types have manifests, and True once all are applied.
	WorkspaceManifestsApplied conditions.ConditionType = "ManifestsApplied"
	// WorkspaceManifestsMissing means that the ConfigMap, or the type that names it, does not exist.
	WorkspaceManifestsMissing = "ManifestsMissing"
	// WorkspaceManifestInvalid means that a manifest cannot be read. None of that ConfigMap was applied.
	WorkspaceManifestInvalid = "ManifestInvalid"
	// WorkspaceManifestRefused means that the workspace did not take one of the objects.
	WorkspaceManifestRefused = "ManifestRefused"
)
