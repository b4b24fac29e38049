package v1alpha1

import (
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

const (
	// ProvisionerFinalizer holds an Environment until its release is gone. The provisioner adds it.
	ProvisionerFinalizer = "environments.arbor.dev/provisioner"

	// ProvisionVerb, held on environments in the root workspace, opens ProvisionerPath.
	ProvisionVerb = "provision"
	// ProvisionerPath is where each shard serves the provisioner's view.
	ProvisionerPath = "/services/environments"
	// ShardHeader names the shard that a request to ProvisionerPath is meant for. Any other refuses it.
	ShardHeader = "Arbor-Expected-Shard"

	// DefaultMountPath is where storage is mounted if neither the Environment nor its template says.
	DefaultMountPath = "/workspace"
)

// Environment is a person's development pod: a shell, a notebook, an IDE. Its template
// fills in what it leaves out and bounds what it asks for.
//
// +k8s:deepcopy-gen:interfaces=k8s.io/apimachinery/pkg/runtime.Object
type Environment struct {
	metav1.TypeMeta `json:",inline"`

	// metadata holds the name, labels and annotations.
	// +optional
	metav1.ObjectMeta `json:"metadata,omitempty"`

	// spec is the pod that is wanted. As stored, it includes the template's defaults.
	// +optional
	Spec EnvironmentSpec `json:"spec"`

	// status tells whose the Environment is and where it runs. Tenants cannot write it.
	// +optional
	Status EnvironmentStatus `json:"status,omitempty"`
}

// DesiredStatus says whether an Environment should run.
//
// +enum
type DesiredStatus string

const (
	// DesiredRunning asks for a pod.
	DesiredRunning DesiredStatus = "Running"
	// DesiredStopped asks for no pod, and keeps the volumes.
	DesiredStopped DesiredStatus = "Stopped"
)

// EnvironmentSpec is the pod that is wanted.
type EnvironmentSpec struct {
	// templateRef names the template. The default is the nearest one that is labelled
	// environments.arbor.dev/default-template=true. The server fills in where it was found.
	// +optional
	TemplateRef *TemplateReference `json:"templateRef,omitempty"`

	// desiredStatus is Running, the default, or Stopped. Stopping is never refused by a template.
	// +optional
	DesiredStatus DesiredStatus `json:"desiredStatus,omitempty"`

	// image is the container image. The default is the template's defaultImage.
	// +optional
	Image string `json:"image,omitempty"`

	// command is the program to run, with its first arguments.
	// +optional
	// +listType=atomic
	Command []string `json:"command,omitempty"`

	// args follow the command.
	// +optional
	// +listType=atomic
	Args []string `json:"args,omitempty"`

	// env holds environment variables, each name once.
	// +optional
	// +listType=map
	// +listMapKey=name
	// +patchMergeKey=name
	// +patchStrategy=merge
	Env []EnvVar `json:"env,omitempty" patchStrategy:"merge" patchMergeKey:"name"`

	// resources holds the container's requests and limits.
	// +optional
	Resources Resources `json:"resources,omitzero"`

	// storage is the volume that outlives the pod. Without it there is none.
	// +optional
	Storage *Storage `json:"storage,omitempty"`

	// idleShutdown stops the Environment when nobody uses it.
	// +optional
	IdleShutdown *IdleShutdown `json:"idleShutdown,omitempty"`

	// targetNamespace is the namespace of the compute cluster to run in, if the provisioner lets users choose.
	// +optional
	TargetNamespace string `json:"targetNamespace,omitempty"`
}

// TemplateReference names a template in the Environment's namespace, or in the
// shared namespace of its workspace or of an ancestor.
type TemplateReference struct {
	// name is the template's name.
	Name string `json:"name"`

	// namespace limits the search to namespaces of this name.
	// +optional
	Namespace string `json:"namespace,omitempty"`

	// path limits the search to this workspace, such as root:acme.
	// +optional
	Path string `json:"path,omitempty"`
}

// EnvVar is an environment variable.
type EnvVar struct {
	// name is the variable's name.
	Name string `json:"name"`

	// value is taken literally: $(OTHER) is not expanded.
	// +optional
	Value string `json:"value,omitempty"`

	// valueFrom takes the value from the pod instead. A variable that a template checks cannot use it.
	// +optional
	ValueFrom *EnvVarSource `json:"valueFrom,omitempty"`
}

// EnvVarSource says where a variable's value comes from.
type EnvVarSource struct {
	// fieldRef is one of the pod's metadata.name, metadata.namespace, metadata.uid, spec.nodeName and status.podIP.
	// +optional
	FieldRef *corev1.ObjectFieldSelector `json:"fieldRef,omitempty"`

	// secretKeyRef is refused: the compute cluster's Secrets are not the tenant's.
	// +optional
	SecretKeyRef *corev1.SecretKeySelector `json:"secretKeyRef,omitempty"`

	// configMapKeyRef is refused: the compute cluster's ConfigMaps are not the tenant's.
	// +optional
	ConfigMapKeyRef *corev1.ConfigMapKeySelector `json:"configMapKeyRef,omitempty"`
}

// Storage is an Environment's own volume. As stored, it has a size and a mount path.
type Storage struct {
	// size can grow, but not shrink once the Environment has been provisioned.
	// +optional
	Size *Quantity `json:"size,omitempty"`

	// mountPath is where the volume appears. The default is the template's, or else /workspace.
	// +optional
	MountPath string `json:"mountPath,omitempty"`

	// storageClassName is a storage class of the compute cluster. It is fixed once the Environment has been provisioned.
	// +optional
	StorageClassName string `json:"storageClassName,omitempty"`
}

// IdleShutdown says when an unused Environment is stopped.
type IdleShutdown struct {
	// enabled turns shutdown on or off. The default is the template's, or else true.
	// +optional
	Enabled *bool `json:"enabled,omitempty"`

	// idleTimeoutInMinutes is how long the Environment may go unused.
	// +optional
	IdleTimeoutInMinutes *int32 `json:"idleTimeoutInMinutes,omitempty"`

	// detection says how use is noticed. Without it, the agent's own record of activity counts.
	// +optional
	Detection *IdleDetection `json:"detection,omitempty"`
}

// IsEnabled reports whether shutdown is on. It may be called on nil.
func (s *IdleShutdown) IsEnabled() bool {
	return s != nil && (s.Enabled == nil || *s.Enabled)
}

// IdleDetection says how an Environment's use is noticed.
type IdleDetection struct {
	// httpGet asks a server in the pod when it was last used.
	// +optional
	HTTPGet *HTTPActivity `json:"httpGet,omitempty"`
}

// HTTPActivity is a plain HTTP request to the pod whose JSON answer holds the time of its last use.
type HTTPActivity struct {
	// port is the server's port.
	Port int32 `json:"port"`

	// path is the URL's path, such as /api/status.
	Path string `json:"path"`

	// field is the member of the answer that holds the time, in RFC 3339 form. The default is last_activity.
	// +optional
	Field string `json:"field,omitempty"`
}

// EnvironmentList is a list of Environments.
//
// +k8s:deepcopy-gen:interfaces=k8s.io/apimachinery/pkg/runtime.Object
type EnvironmentList struct {
	metav1.TypeMeta `json:",inline"`

	// metadata holds the list's resource version and its continuation.
	// +optional
	metav1.ListMeta `json:"metadata,omitempty"`

	// items holds the Environments.
	Items []Environment `json:"items"`
}
