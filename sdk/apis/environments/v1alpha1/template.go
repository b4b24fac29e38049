package v1alpha1

import (
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

const (
	// DefaultTemplateLabel, with the value "true", offers a template to Environments that name none.
	DefaultTemplateLabel = "environments.arbor.dev/default-template"

	// TemplateFinalizer holds a template while an Environment refers to it.
	TemplateFinalizer = "environments.arbor.dev/in-use"

	// DefaultSharedNamespace is the namespace whose templates serve a whole workspace and
	// those below it, unless the server is told another.
	DefaultSharedNamespace = "arbor-shared"
)

// EnvironmentTemplate gives Environments their defaults and bounds. One in the shared
// namespace serves its workspace and all below. Editing it changes no existing Environment.
//
// +k8s:deepcopy-gen:interfaces=k8s.io/apimachinery/pkg/runtime.Object
type EnvironmentTemplate struct {
	metav1.TypeMeta `json:",inline"`

	// metadata holds the name, labels and annotations.
	// +optional
	metav1.ObjectMeta `json:"metadata,omitempty"`

	// spec holds the defaults and bounds.
	// +optional
	Spec EnvironmentTemplateSpec `json:"spec"`
}

// EnvironmentTemplateSpec holds defaults and bounds. Every bound is inclusive.
type EnvironmentTemplateSpec struct {
	// enforced makes the bounds hold for every Environment in this workspace and below, whichever
	// template it uses. It is allowed in the shared namespace only.
	// +optional
	Enforced bool `json:"enforced,omitempty"`

	// defaultImage is the image of an Environment that names none.
	// +optional
	DefaultImage string `json:"defaultImage,omitempty"`

	// allowedImages lists the images that may be used, exactly as written. Without it, only defaultImage may.
	// +optional
	// +listType=set
	AllowedImages []string `json:"allowedImages,omitempty"`

	// allowCustomImages admits any image.
	// +optional
	AllowCustomImages bool `json:"allowCustomImages,omitempty"`

	// defaultResources fills in the requests and limits that an Environment leaves out.
	// +optional
	DefaultResources Resources `json:"defaultResources,omitzero"`

	// resourceBounds bounds requests and limits alike.
	// +optional
	ResourceBounds ResourceBounds `json:"resourceBounds,omitzero"`

	// primaryStorage holds the defaults and bounds of an Environment's storage.
	// +optional
	PrimaryStorage PrimaryStorage `json:"primaryStorage,omitzero"`

	// defaultIdleShutdown fills in what an Environment's idleShutdown leaves out.
	// +optional
	DefaultIdleShutdown *IdleShutdown `json:"defaultIdleShutdown,omitempty"`

	// idleShutdownOverrides bounds an Environment's idleShutdown.
	// +optional
	IdleShutdownOverrides IdleShutdownOverrides `json:"idleShutdownOverrides,omitzero"`

	// baseEnv holds the variables that an Environment gets unless it sets them itself.
	// +optional
	// +listType=map
	// +listMapKey=name
	// +patchMergeKey=name
	// +patchStrategy=merge
	BaseEnv []EnvVar `json:"baseEnv,omitempty" patchStrategy:"merge" patchMergeKey:"name"`

	// envRequirements holds rules for an Environment's variables.
	// +optional
	// +listType=map
	// +listMapKey=name
	EnvRequirements []EnvRequirement `json:"envRequirements,omitempty"`

	// baseLabels holds the labels that an Environment gets unless it sets them itself.
	// +optional
	BaseLabels map[string]string `json:"baseLabels,omitempty"`

	// labelRequirements holds rules for an Environment's labels.
	// +optional
	// +listType=map
	// +listMapKey=key
	LabelRequirements []LabelRequirement `json:"labelRequirements,omitempty"`

	// pod holds what only a template may set.
	// +optional
	Pod PodSettings `json:"pod,omitzero"`
}

// ResourceBounds bounds requests and limits.
type ResourceBounds struct {
	// resources holds a range for each bounded resource, such as cpu or nvidia.com/gpu.
	// +optional
	Resources map[corev1.ResourceName]Range `json:"resources,omitempty"`
}

// Range is an inclusive range of amounts.
type Range struct {
	// min is the least amount.
	// +optional
	Min *Quantity `json:"min,omitempty"`

	// max is the greatest amount.
	// +optional
	Max *Quantity `json:"max,omitempty"`
}

// PrimaryStorage holds the defaults and bounds of an Environment's storage.
type PrimaryStorage struct {
	// defaultSize gives storage of this size to an Environment that names no size.
	// +optional
	DefaultSize *Quantity `json:"defaultSize,omitempty"`

	// minSize is the least size.
	// +optional
	MinSize *Quantity `json:"minSize,omitempty"`

	// maxSize is the greatest size.
	// +optional
	MaxSize *Quantity `json:"maxSize,omitempty"`

	// defaultMountPath is the mount path of storage that names none.
	// +optional
	DefaultMountPath string `json:"defaultMountPath,omitempty"`

	// defaultStorageClassName is the class of storage that names none.
	// +optional
	DefaultStorageClassName string `json:"defaultStorageClassName,omitempty"`
}

// IdleShutdownOverrides bounds an Environment's idleShutdown.
type IdleShutdownOverrides struct {
	// allow, if false, holds an Environment to defaultIdleShutdown: only the timeout may differ,
	// and only if a bound is stated. The default is true.
	// +optional
	Allow *bool `json:"allow,omitempty"`

	// minIdleTimeoutInMinutes is the least timeout while shutdown is enabled.
	// +optional
	MinIdleTimeoutInMinutes *int32 `json:"minIdleTimeoutInMinutes,omitempty"`

	// maxIdleTimeoutInMinutes is the greatest timeout while shutdown is enabled.
	// +optional
	MaxIdleTimeoutInMinutes *int32 `json:"maxIdleTimeoutInMinutes,omitempty"`
}

// EnvRequirement is a rule for one environment variable.
type EnvRequirement struct {
	// name is the variable's name.
	Name string `json:"name"`

	// required refuses an Environment without the variable.
	// +optional
	Required bool `json:"required,omitempty"`

	// regex is a Go regular expression that the value, if there is one, must match. Anchor it with ^ and $.
	// +optional
	Regex string `json:"regex,omitempty"`
}

// LabelRequirement is a rule for one label.
type LabelRequirement struct {
	// key is the label's key.
	Key string `json:"key"`

	// required refuses an Environment without the label.
	// +optional
	Required bool `json:"required,omitempty"`

	// regex is a Go regular expression that the value, if there is one, must match. Anchor it with ^ and $.
	// +optional
	Regex string `json:"regex,omitempty"`
}

// EnvironmentTemplateList is a list of EnvironmentTemplates.
//
// +k8s:deepcopy-gen:interfaces=k8s.io/apimachinery/pkg/runtime.Object
type EnvironmentTemplateList struct {
	metav1.TypeMeta `json:",inline"`

	// metadata holds the list's resource version and its continuation.
	// +optional
	metav1.ListMeta `json:"metadata,omitempty"`

	// items holds the templates.
	Items []EnvironmentTemplate `json:"items"`
}
