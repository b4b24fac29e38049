package apiextensions

import (
	"bytes"
	"context"

	"k8s.io/apiextensions-apiserver/pkg/apihelpers"
	"k8s.io/apiextensions-apiserver/pkg/apis/apiextensions"
	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/validation/field"
	"k8s.io/apiserver/pkg/util/webhook"

	"arbor.dev/arbor/pkg/dynamic"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/store"
)

// record is what is kept in memory of one CRD.
type record struct {
	name       string
	revision   int64
	specBytes  int
	definition *dynamic.Definition
	claim
}

func (s *Store) decode(ctx context.Context, entry store.Entry) (*apiextensionsv1.CustomResourceDefinition, error) {
	data, err := s.backend.Decrypt(ctx, entry.Key, entry.Value)
	if err != nil {
		return nil, err
	}
	crd := &apiextensionsv1.CustomResourceDefinition{}
	if err := runtime.DecodeInto(s.decoder, data, crd); err != nil {
		return nil, &store.UndecodableError{Key: entry.Key, Err: err}
	}
	return crd, nil
}

func (s *Store) newRecord(ctx context.Context, entry store.Entry) (*record, error) {
	crd, err := s.decode(ctx, entry)
	if err != nil {
		return nil, err
	}
	definition, err := dynamic.Define(servedSpec(crd), keyspace.CustomResources, s.specLoader(entry.Key))
	if err != nil {
		return nil, err
	}
	definition.UID = crd.UID
	definition.Served = apihelpers.IsCRDConditionTrue(crd, apiextensionsv1.Established)
	definition.Terminating = crd.DeletionTimestamp != nil
	claim, err := claimOf(crd)
	return &record{name: crd.Name, revision: entry.Revision, specBytes: crd.Spec.Size(), definition: definition, claim: claim}, err
}

// servedSpec has the names that the CRD was given, not those that it asks for.
func servedSpec(crd *apiextensionsv1.CustomResourceDefinition) *dynamic.Spec {
	spec := crd.Spec
	if apihelpers.IsCRDConditionTrue(crd, apiextensionsv1.Established) {
		spec.Names = crd.Status.AcceptedNames
	}
	return &spec
}

func (s *Store) specLoader(key keyspace.Key) dynamic.SpecLoader {
	return func(ctx context.Context) (*dynamic.Spec, error) {
		entry, exists, err := s.backend.Get(ctx, key)
		if err == nil {
			err = s.backend.Feed().Sync(ctx)
		}
		if err != nil {
			return nil, err
		}
		if !exists {
			return nil, dynamic.ErrOutdated
		}
		crd, err := s.decode(ctx, entry)
		if err != nil {
			return nil, err
		}
		return servedSpec(crd), nil
	}
}

func claimOf(crd *apiextensionsv1.CustomResourceDefinition) (claim, error) {
	var c claim
	if err := apiextensionsv1.Convert_v1_CustomResourceDefinitionNames_To_apiextensions_CustomResourceDefinitionNames(&crd.Spec.Names, &c.wanted, nil); err != nil {
		return c, err
	}
	if conversion := crd.Spec.Conversion; conversion != nil && conversion.Webhook != nil && conversion.Webhook.ClientConfig != nil {
		c.badCABundle = len(webhook.ValidateCABundle(field.NewPath("caBundle"), bytes.TrimSpace(conversion.Webhook.ClientConfig.CABundle))) > 0
	}
	if apihelpers.IsProtectedCommunityGroup(crd.Spec.Group) {
		c.approval = approvalOf(crd.Annotations)
	}
	return c, apiextensionsv1.Convert_v1_CustomResourceDefinitionStatus_To_apiextensions_CustomResourceDefinitionStatus(&crd.Status, &c.status, nil)
}

// approvalOf is the condition of a CRD in one of Kubernetes' own domains.
func approvalOf(annotations map[string]string) *condition {
	state, message := apihelpers.GetAPIApprovalState(annotations)
	approval := &condition{Type: apiextensions.KubernetesAPIApprovalPolicyConformant, Status: apiextensions.ConditionFalse, Message: message}
	switch state {
	case apihelpers.APIApproved:
		approval.Status, approval.Reason = apiextensions.ConditionTrue, "ApprovedAnnotation"
	case apihelpers.APIApprovalBypassed:
		approval.Reason = "UnapprovedAnnotation"
	case apihelpers.APIApprovalMissing:
		approval.Reason = "MissingAnnotation"
	default:
		approval.Reason = "InvalidAnnotation"
	}
	return approval
}

// bytes estimates the heap that the record holds.
func (r *record) bytes() int {
	const fixed, perPart = 1 << 10, 96
	total := fixed + 3*len(r.name) + perPart*len(r.definition.Versions)
	for _, names := range []names{r.wanted, r.status.AcceptedNames} {
		total += perPart * (len(names.ShortNames) + len(names.Categories))
	}
	for _, c := range r.status.Conditions {
		total += perPart + len(c.Type) + len(c.Status) + len(c.Reason) + len(c.Message)
	}
	for _, version := range r.status.StoredVersions {
		total += perPart + len(version)
	}
	return total
}
