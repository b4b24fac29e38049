package transfer

import (
	"context"
	"fmt"
	"slices"

	"github.com/kcp-dev/logicalcluster/v3"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"

	apisv1alpha2 "arbor.dev/arbor/sdk/apis/apis/v1alpha2"
)

// exportRef names an APIExport by the path of its workspace.
type exportRef struct{ path, name string }

func boundExport(binding *unstructured.Unstructured) exportRef {
	reference, _, _ := unstructured.NestedStringMap(binding.Object, "spec", "reference", "export")
	return exportRef{path: reference["path"], name: reference["name"]}
}

func identityOf(export *unstructured.Unstructured) string {
	identity, _, _ := unstructured.NestedString(export.Object, "status", "identityHash")
	return identity
}

// adoptBindings gives each exported binding the name of the one that the workspace's type has made
// for the same export. That name follows from the provider's ID, so it differs in a copy; and that
// binding accepts every claim, until the exported answers are merged over it.
func (v *visit) adoptBindings(ctx context.Context, objects []*object) error {
	bindings := slices.DeleteFunc(slices.Clone(objects), func(o *object) bool { return !o.is(apiBindings) })
	if len(bindings) == 0 {
		return nil
	}
	existing, err := v.objects.Resource(bindings[0].resource()).List(ctx, metav1.ListOptions{})
	if err != nil {
		return err
	}
	// A name that both sides have needs no other.
	made := map[string]bool{}
	for _, b := range existing.Items {
		made[b.GetName()] = true
	}
	spare := slices.DeleteFunc(existing.Items, func(b unstructured.Unstructured) bool {
		return slices.ContainsFunc(bindings, func(o *object) bool { return o.Body.GetName() == b.GetName() })
	})
	for _, o := range bindings {
		wanted := boundExport(o.Body)
		wanted.path = v.move.path(wanted.path)
		i := slices.IndexFunc(spare, func(b unstructured.Unstructured) bool { return boundExport(&b) == wanted })
		if i >= 0 && !made[o.Body.GetName()] {
			rename(o, spare[i].GetName(), objects)
			spare = slices.Delete(spare, i, i+1)
		}
	}
	return nil
}

// rename changes an object's name, also in the references of its dependents.
func rename(owner *object, name string, objects []*object) {
	owner.Body.SetName(name)
	for _, o := range objects {
		refs := o.Body.GetOwnerReferences()
		for i := range refs {
			if refs[i].UID == owner.Body.GetUID() {
				refs[i].Name = name
				o.Body.SetOwnerReferences(refs)
			}
		}
	}
}

// mendClaims has an export's or a binding's claims on exported APIs name their copies, which have
// other identities. It follows the create, since two exports can claim each other's resources.
func (v *visit) mendClaims(ctx context.Context, o *object) error {
	if !o.is(apiExports) && !o.is(apiBindings) {
		return nil
	}
	claims, _, _ := unstructured.NestedSlice(o.Body.Object, "spec", "permissionClaims")
	var (
		changed bool
		err     error
	)
	rewrite(claims, "identityHash", func(identity string) string {
		if export, ok := v.contents.exports[identity]; ok && err == nil {
			changed = true
			identity, err = v.newIdentity(ctx, export)
		}
		return identity
	})
	if !changed || err != nil {
		return err
	}
	return v.patch(ctx, o, map[string]any{"spec": map[string]any{"permissionClaims": claims}})
}

func (v *visit) newIdentity(ctx context.Context, old exportRef) (string, error) {
	path := logicalcluster.NewPath(v.move.path(old.path))
	c, err := v.at(path)
	if err != nil {
		return "", err
	}
	export, err := c.objects.Resource(apisv1alpha2.SchemeGroupVersion.WithResource(apiExports.Resource)).Get(ctx, old.name, metav1.GetOptions{})
	if err == nil && identityOf(export) == "" {
		err = apierrors.NewServiceUnavailable("it has no identity yet")
	}
	if err != nil {
		return "", fmt.Errorf("the APIExport %s in %s: %w", old.name, path, err)
	}
	return identityOf(export), nil
}
