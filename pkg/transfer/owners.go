package transfer

import (
	"context"
	"fmt"
	"slices"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/types"
)

// mend gives an object that has been written its claims, its owners, by their new UIDs, and its field
// managers, without which the next server-side apply would conflict with the import.
func (v *visit) mend(ctx context.Context, o *object) error {
	if v.newUID(o.Body.GetUID()) == "" {
		return nil // Its failure has been noted.
	}
	if err := v.mendClaims(ctx, o); err != nil {
		return fmt.Errorf("its claims: %w", err)
	}
	var owners []metav1.OwnerReference
	for _, ref := range o.Body.GetOwnerReferences() {
		uid, err := v.ownerUID(ctx, o, ref)
		if err != nil {
			return err
		}
		if ref.UID = uid; uid != "" {
			owners = append(owners, ref)
		} else {
			v.warn(o, fmt.Sprintf("its owner, the %s %s, is not in the export; it is imported without that reference", ref.Kind, ref.Name))
		}
	}
	metadata := map[string]any{}
	if len(owners) > 0 {
		metadata["ownerReferences"] = owners
	}
	managers := o.Body.GetManagedFields()
	if slices.ContainsFunc(managers, func(m metav1.ManagedFieldsEntry) bool { return m.Operation == metav1.ManagedFieldsOperationApply }) {
		metadata["managedFields"] = managers
	}
	if len(metadata) > 0 {
		if err := v.patch(ctx, o, map[string]any{"metadata": metadata}); err != nil {
			return fmt.Errorf("its owners and field managers: %w", err)
		}
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.done[o.Body.GetUID()] = true
	v.advances++
	return nil
}

// ownerUID is empty for an owner that the workspace will not have.
func (v *visit) ownerUID(ctx context.Context, o *object, ref metav1.OwnerReference) (types.UID, error) {
	if uid := v.newUID(ref.UID); uid != "" {
		return uid, nil
	}
	if v.exported[ref.UID] {
		return "", fmt.Errorf("its owner, the %s %s, has not been imported", ref.Kind, ref.Name)
	}
	// The server may have made one of the same name.
	version, err := schema.ParseGroupVersion(ref.APIVersion)
	if err != nil {
		return "", nil
	}
	served, err := v.discovery.ServerResourcesForGroupVersion(ref.APIVersion)
	if err != nil {
		return "", ignoreNotFound(err)
	}
	for _, r := range served.APIResources {
		if r.Kind != ref.Kind || !slices.Contains(r.Verbs, "list") || (r.Namespaced && o.Body.GetNamespace() == "") {
			continue
		}
		namespace := ""
		if r.Namespaced {
			namespace = o.Body.GetNamespace()
		}
		owner, err := v.objects.Resource(version.WithResource(r.Name)).Namespace(namespace).Get(ctx, ref.Name, metav1.GetOptions{})
		if err != nil {
			return "", ignoreNotFound(err)
		}
		return owner.GetUID(), nil
	}
	return "", nil
}

func ignoreNotFound(err error) error {
	if apierrors.IsNotFound(err) {
		return nil
	}
	return err
}
