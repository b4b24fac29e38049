package v1alpha1

import (
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"arbor.dev/arbor/sdk/apis/conditions"
)

// EnvironmentPhase sums up an Environment's state.
//
// +enum
type EnvironmentPhase string

const (
	// PhasePending means that the pod is wanted and does not run yet.
	PhasePending EnvironmentPhase = "Pending"
	// PhaseRunning means that the pod is ready.
	PhaseRunning EnvironmentPhase = "Running"
	// PhaseStopped means that there is no pod, and none is on its way.
	PhaseStopped EnvironmentPhase = "Stopped"
	// PhaseFailed means that the pod cannot run until something is changed.
	PhaseFailed EnvironmentPhase = "Failed"
)

// EnvironmentReady is True while the pod runs. Otherwise its reason is one of
// those below, or the compute cluster's own.
const EnvironmentReady = conditions.ReadyCondition

// Reasons why an Environment is not ready.
const (
	ReasonStarting           = "Starting"
	ReasonStopped            = "Stopped"
	ReasonIdle               = "Idle"
	ReasonTemplateNotFound   = "TemplateNotFound"
	ReasonTemplateNotTrusted = "TemplateNotTrusted"
	ReasonNamespaceMissing   = "NamespaceMissing"
	ReasonRunningLimit       = "RunningLimit"
	ReasonUninstalled        = "Uninstalled"
	ReasonComputeUnreachable = "ComputeUnreachable"
)

// EnvironmentStatus tells whose an Environment is and where it runs.
type EnvironmentStatus struct {
	// owner is who created the Environment. The server sets it, and nobody can change it.
	// +optional
	Owner Owner `json:"owner,omitzero"`

	// phase is Pending, Running, Stopped or Failed.
	// +optional
	Phase EnvironmentPhase `json:"phase,omitempty"`

	// observedGeneration is the metadata.generation that the rest of the status is about.
	// +optional
	ObservedGeneration int64 `json:"observedGeneration,omitempty"`

	// conditions say why the Environment is in its phase.
	// +optional
	// +listType=map
	// +listMapKey=type
	// +patchMergeKey=type
	// +patchStrategy=merge
	Conditions conditions.Conditions `json:"conditions,omitempty" patchStrategy:"merge" patchMergeKey:"type"`

	// canonicalID names the Helm release and the pod.
	// +optional
	CanonicalID string `json:"canonicalID,omitempty"`

	// namespace is the release's namespace on the compute cluster.
	// +optional
	Namespace string `json:"namespace,omitempty"`

	// dnsName is the pod's name in the compute cluster's DNS.
	// +optional
	DNSName string `json:"dnsName,omitempty"`

	// lastActivity is when the Environment was last seen in use.
	// +optional
	LastActivity *metav1.Time `json:"lastActivity,omitempty"`
}

// Owner is who created an Environment.
type Owner struct {
	// name is the user name that the creator had in the Environment's workspace.
	Name string `json:"name"`

	// uid is the creator's UID, if their authenticator gives one and they were not impersonated.
	// +optional
	UID string `json:"uid,omitempty"`

	// globalName tells owners apart across workspaces. It is name, except for those who are
	// someone in one workspace only: system:kcp:serviceaccount:<cluster>:<namespace>:<name> for a
	// ServiceAccount, and system:kcp:impersonated:<cluster>:<name> for a user whom a tenant impersonates.
	GlobalName string `json:"globalName"`
}
