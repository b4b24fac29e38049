package v1alpha1

import corev1 "k8s.io/api/core/v1"

// NetworkClass says which other Environments may connect to a pod.
//
// +enum
type NetworkClass string

const (
	// NetworkIsolated admits none.
	NetworkIsolated NetworkClass = "isolated"
	// NetworkWorkspace admits those of the same workspace.
	NetworkWorkspace NetworkClass = "workspace"
	// NetworkUser admits those of the same owner.
	NetworkUser NetworkClass = "user"
	// NetworkOrganization admits those of the same organization.
	NetworkOrganization NetworkClass = "organization"
	// NetworkSystem admits all.
	NetworkSystem NetworkClass = "system"
)

// PodSettings is the part of a pod that only a template may set.
type PodSettings struct {
	// networkClass says which other Environments are the pod's peers. Empty means workspace.
	// +optional
	NetworkClass NetworkClass `json:"networkClass,omitempty"`

	// allowEgressToCIDRs lists address ranges that the pod may reach beside DNS and the internet.
	// +optional
	// +listType=atomic
	AllowEgressToCIDRs []string `json:"allowEgressToCIDRs,omitempty"`

	// volumes lists persistent volumes beside the Environment's own storage.
	// +optional
	// +listType=map
	// +listMapKey=name
	Volumes []Volume `json:"volumes,omitempty"`

	// files lists read-only files to put into the container.
	// +optional
	// +listType=map
	// +listMapKey=path
	Files []File `json:"files,omitempty"`

	// initScripts run in the container, in order, at each start and before the command.
	// +optional
	// +listType=atomic
	InitScripts []InitScript `json:"initScripts,omitempty"`

	// podman adds a Podman sidecar, for building and running containers.
	// +optional
	Podman *Podman `json:"podman,omitempty"`

	// securityContext is that of the user's container.
	// +optional
	SecurityContext *corev1.SecurityContext `json:"securityContext,omitempty"`

	// nodeSelector holds the labels that the pod's node must have.
	// +optional
	NodeSelector map[string]string `json:"nodeSelector,omitempty"`

	// tolerations lists the taints that the pod puts up with.
	// +optional
	// +listType=atomic
	Tolerations []corev1.Toleration `json:"tolerations,omitempty"`
}

// Volume is a persistent volume that each Environment gets for itself.
type Volume struct {
	// name is a DNS label of 20 characters at most.
	Name string `json:"name"`

	// mountPath is where the volume appears.
	MountPath string `json:"mountPath"`

	// size is the volume's capacity.
	Size Quantity `json:"size"`

	// storageClassName is a storage class of the compute cluster.
	// +optional
	StorageClassName string `json:"storageClassName,omitempty"`
}

// File is a read-only file in the container.
type File struct {
	// path is the file's absolute path.
	Path string `json:"path"`

	// content is the file's text.
	// +optional
	Content string `json:"content,omitempty"`

	// mode holds the permission bits, 0 to 0777. The default is 0644.
	// +optional
	Mode *int32 `json:"mode,omitempty"`
}

// InitScript is a script that must succeed before the command starts.
type InitScript struct {
	// name is a DNS label that stands for the script in logs.
	Name string `json:"name"`

	// script is the script's text.
	Script string `json:"script"`
}

// Podman describes the Podman sidecar.
type Podman struct {
	// enabled adds the sidecar.
	// +optional
	Enabled bool `json:"enabled,omitempty"`

	// image replaces the provisioner's choice of image.
	// +optional
	Image string `json:"image,omitempty"`

	// resources holds the sidecar's requests and limits.
	// +optional
	Resources Resources `json:"resources,omitzero"`
}
