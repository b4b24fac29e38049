package v1alpha1

import (
	"encoding/json"
	"errors"
	"fmt"

	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	strictjson "sigs.k8s.io/json"
)

// GetSchema decodes the version's schema, which is nil if it has none. An unknown field is an error.
func (v *APIResourceVersion) GetSchema() (*apiextensionsv1.JSONSchemaProps, error) {
	if len(v.Schema.Raw) == 0 {
		return nil, nil
	}
	props := &apiextensionsv1.JSONSchemaProps{}
	unknown, err := strictjson.UnmarshalStrict(v.Schema.Raw, props)
	if err = errors.Join(append(unknown, err)...); err != nil {
		return nil, err
	}
	return props, nil
}

// SetSchema is the inverse of GetSchema.
func (v *APIResourceVersion) SetSchema(props *apiextensionsv1.JSONSchemaProps) (err error) {
	if v.Schema.Raw = nil; props != nil {
		v.Schema.Raw, err = json.Marshal(props)
	}
	return err
}

// CRDSpec returns the same definition as a CustomResourceDefinition has it, with its defaults.
func (s *APIResourceSchemaSpec) CRDSpec() (*apiextensionsv1.CustomResourceDefinitionSpec, error) {
	s = s.DeepCopy()
	spec := &apiextensionsv1.CustomResourceDefinitionSpec{Group: s.Group, Names: s.Names, Scope: s.Scope}
	for _, v := range s.Versions {
		version := apiextensionsv1.CustomResourceDefinitionVersion{
			Name: v.Name, Served: v.Served, Storage: v.Storage, Deprecated: v.Deprecated, DeprecationWarning: v.DeprecationWarning,
			AdditionalPrinterColumns: v.AdditionalPrinterColumns,
		}
		props, err := v.GetSchema()
		if err != nil {
			return nil, fmt.Errorf("the schema of version %q: %w", v.Name, err)
		}
		if props != nil {
			version.Schema = &apiextensionsv1.CustomResourceValidation{OpenAPIV3Schema: props}
		}
		if v.Subresources != (apiextensionsv1.CustomResourceSubresources{}) {
			version.Subresources = &v.Subresources
		}
		spec.Versions = append(spec.Versions, version)
	}
	if c := s.Conversion; c != nil {
		spec.Conversion = &apiextensionsv1.CustomResourceConversion{Strategy: apiextensionsv1.ConversionStrategyType(c.Strategy)}
		if hook := c.Webhook; hook != nil {
			spec.Conversion.Webhook = &apiextensionsv1.WebhookConversion{ConversionReviewVersions: hook.ConversionReviewVersions}
			if client := hook.ClientConfig; client != nil {
				spec.Conversion.Webhook.ClientConfig = &apiextensionsv1.WebhookClientConfig{URL: &client.URL, CABundle: client.CABundle}
			}
		}
	}
	apiextensionsv1.SetDefaults_CustomResourceDefinitionSpec(spec)
	return spec, nil
}

// CRDToAPIResourceSchema turns a CustomResourceDefinition into a schema named
// <prefix>.<plural>.<group>. It fails on what a schema cannot express.
func CRDToAPIResourceSchema(crd *apiextensionsv1.CustomResourceDefinition, prefix string) (*APIResourceSchema, error) {
	from := crd.Spec.DeepCopy()
	s := &APIResourceSchema{
		TypeMeta:   metav1.TypeMeta{APIVersion: SchemeGroupVersion.String(), Kind: "APIResourceSchema"},
		ObjectMeta: metav1.ObjectMeta{Name: prefix + "." + from.Names.Plural + "." + from.Group},
		Spec:       APIResourceSchemaSpec{Group: from.Group, Names: from.Names, Scope: from.Scope},
	}
	if approval, ok := crd.Annotations[apiextensionsv1.KubeAPIApprovedAnnotation]; ok {
		s.Annotations = map[string]string{apiextensionsv1.KubeAPIApprovedAnnotation: approval}
	}
	if from.PreserveUnknownFields {
		return nil, errors.New("spec.preserveUnknownFields cannot be carried over; use x-kubernetes-preserve-unknown-fields in the schema")
	}
	for i, v := range from.Versions {
		switch {
		case v.Schema == nil || v.Schema.OpenAPIV3Schema == nil:
			return nil, fmt.Errorf("spec.versions[%d].schema.openAPIV3Schema is missing", i)
		case len(v.SelectableFields) > 0:
			return nil, fmt.Errorf("spec.versions[%d].selectableFields cannot be carried over; remove it", i)
		}
		version := APIResourceVersion{
			Name: v.Name, Served: v.Served, Storage: v.Storage, Deprecated: v.Deprecated, DeprecationWarning: v.DeprecationWarning,
			AdditionalPrinterColumns: v.AdditionalPrinterColumns,
		}
		if v.Subresources != nil {
			version.Subresources = *v.Subresources
		}
		if err := version.SetSchema(v.Schema.OpenAPIV3Schema); err != nil {
			return nil, err
		}
		s.Spec.Versions = append(s.Spec.Versions, version)
	}
	if c := from.Conversion; c != nil {
		s.Spec.Conversion = &CustomResourceConversion{Strategy: ConversionStrategyType(c.Strategy)}
		if hook := c.Webhook; hook != nil {
			if hook.ClientConfig == nil || hook.ClientConfig.URL == nil {
				return nil, errors.New("spec.conversion.webhook.clientConfig needs a url: a workspace has no Services")
			}
			s.Spec.Conversion.Webhook = &WebhookConversion{
				ClientConfig:             &WebhookClientConfig{URL: *hook.ClientConfig.URL, CABundle: hook.ClientConfig.CABundle},
				ConversionReviewVersions: hook.ConversionReviewVersions,
			}
		}
	}
	return s, nil
}
