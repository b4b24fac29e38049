package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// DefaultOrganization is the organization of a workspace that is in none.
const DefaultOrganization = "default"

// EnvironmentContext is what the provisioner needs to know of an Environment's surroundings.
// It is the subresource "context", in the provisioner's view only.
//
// +k8s:deepcopy-gen:interfaces=k8s.io/apimachinery/pkg/runtime.Object
type EnvironmentContext struct {
	metav1.TypeMeta `json:",inline"`

	// metadata holds the Environment's name, namespace, UID and generation, to tell which state of it this is about.
	// +optional
	metav1.ObjectMeta `json:"metadata,omitempty"`

	// path is the canonical path of the Environment's workspace.
	Path string `json:"path"`

	// organization is the name of the nearest workspace of the type root:organization, from
	// the Environment's own upwards, or else "default".
	Organization string `json:"organization"`

	// organizationPath is the path of that workspace, if there is one. Unlike the name, it is unique.
	// +optional
	OrganizationPath string `json:"organizationPath,omitempty"`

	// templatePath is the canonical path of the workspace that holds template.
	// +optional
	TemplatePath string `json:"templatePath,omitempty"`

	// template is what spec.templateRef refers to, as it is now. It is absent if there is no reference or the template is gone.
	// +optional
	Template *EnvironmentTemplate `json:"template,omitempty"`
}

// EnvironmentTemplateReview asks which templates apply to Environments in its namespace.
// Whoever may create Environments there may create one. It is answered, and not stored.
//
// +k8s:deepcopy-gen:interfaces=k8s.io/apimachinery/pkg/runtime.Object
type EnvironmentTemplateReview struct {
	metav1.TypeMeta `json:",inline"`

	// metadata holds the namespace.
	// +optional
	metav1.ObjectMeta `json:"metadata,omitempty"`

	// templates is the answer, nearest first.
	// +optional
	// +listType=atomic
	Templates []ApplicableTemplate `json:"templates,omitempty"`
}

// ApplicableTemplate is a template that an Environment can use or is held to.
type ApplicableTemplate struct {
	// ref is the templateRef that selects this template.
	Ref TemplateReference `json:"ref"`

	// default marks the template that an Environment without a templateRef gets.
	// +optional
	Default bool `json:"default,omitempty"`

	// deleting marks a template that takes no new Environments. If it is enforced, it still holds.
	// +optional
	Deleting bool `json:"deleting,omitempty"`

	// spec is the template's, without pod.
	Spec EnvironmentTemplateSpec `json:"spec"`
}
