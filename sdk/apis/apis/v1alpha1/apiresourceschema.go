package v1alpha1

import (
	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
)

// APIResourceSchema defines a resource as a CustomResourceDefinition does, but serves nothing
// until an APIExport names it and a workspace binds that. Its name is <prefix>.<plural>.<group>,
// and its spec cannot change: a new revision is a new object with another prefix.
//
// +k8s:deepcopy-gen:interfaces=k8s.io/apimachinery/pkg/runtime.Object
type APIResourceSchema struct {
	metav1.TypeMeta `json:",inline"`

	// metadata holds the name, labels and annotations.
	// +optional
	metav1.ObjectMeta `json:"metadata,omitempty"`

	// spec defines the resource.
	// +optional
	Spec APIResourceSchemaSpec `json:"spec,omitempty"`
}

// APIResourceSchemaSpec defines one resource.
type APIResourceSchemaSpec struct {
	// group is the resource's API group, a domain of the provider's.
	Group string `json:"group"`

	// names are what the resource and its kind are called.
	Names apiextensionsv1.CustomResourceDefinitionNames `json:"names"`

	// scope is Namespaced or Cluster.
	Scope apiextensionsv1.ResourceScope `json:"scope"`

	// versions are the forms that the objects come in. Exactly one is stored.
	// +listType=map
	// +listMapKey=name
	Versions []APIResourceVersion `json:"versions"`

	// nameValidation is the rule for objects' names. Only DNS1123Subdomain, the default, is supported.
	// +optional
	NameValidation string `json:"nameValidation,omitempty"`

	// conversion says how an object gets from one version to another. Without it, only apiVersion changes.
	// +optional
	Conversion *CustomResourceConversion `json:"conversion,omitempty"`
}

// APIResourceVersion is one version of a resource.
type APIResourceVersion struct {
	// name is the version as URLs have it, such as v1.
	Name string `json:"name"`

	// served opens the version to requests.
	Served bool `json:"served"`

	// storage makes this the version that objects are written in.
	Storage bool `json:"storage"`

	// deprecated adds a warning to each answer in this version.
	// +optional
	Deprecated bool `json:"deprecated,omitempty"`

	// deprecationWarning replaces the text of that warning.
	// +optional
	DeprecationWarning *string `json:"deprecationWarning,omitempty"`

	// schema is what a CustomResourceDefinition has under schema.openAPIV3Schema.
	// +structType=atomic
	Schema runtime.RawExtension `json:"schema"`

	// subresources turn on status and scale.
	// +optional
	Subresources apiextensionsv1.CustomResourceSubresources `json:"subresources,omitempty"`

	// additionalPrinterColumns are what kubectl get shows after the name.
	// +optional
	// +listType=atomic
	AdditionalPrinterColumns []apiextensionsv1.CustomResourceColumnDefinition `json:"additionalPrinterColumns,omitempty"`
}

// ConversionStrategyType is None or Webhook.
type ConversionStrategyType string

// CustomResourceConversion says how objects get from one version to another.
type CustomResourceConversion struct {
	// strategy is None, which changes apiVersion alone, or Webhook.
	Strategy ConversionStrategyType `json:"strategy"`

	// webhook is whom to ask under the strategy Webhook.
	// +optional
	Webhook *WebhookConversion `json:"webhook,omitempty"`
}

// WebhookConversion describes a conversion webhook.
type WebhookConversion struct {
	// clientConfig says how to reach it. Every shard with a consumer must be able to.
	// +optional
	ClientConfig *WebhookClientConfig `json:"clientConfig,omitempty"`

	// conversionReviewVersions are the versions of ConversionReview that it reads, best first.
	// +listType=atomic
	ConversionReviewVersions []string `json:"conversionReviewVersions"`
}

// WebhookClientConfig is the address of a webhook.
type WebhookClientConfig struct {
	// url starts with https://.
	// +optional
	URL string `json:"url,omitempty"`

	// caBundle holds, as PEM, the authorities that its certificate is checked against.
	// +optional
	CABundle []byte `json:"caBundle,omitempty"`
}

// APIResourceSchemaList is one page of APIResourceSchemas.
//
// +k8s:deepcopy-gen:interfaces=k8s.io/apimachinery/pkg/runtime.Object
type APIResourceSchemaList struct {
	metav1.TypeMeta `json:",inline"`

	// metadata holds the resource version and the token for the next page.
	// +optional
	metav1.ListMeta `json:"metadata"`

	// items are the APIResourceSchemas.
	Items []APIResourceSchema `json:"items"`
}
