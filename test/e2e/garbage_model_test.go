package e2e

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/utils/ptr"

	"arbor.dev/arbor/test/framework"
)

// TestGarbageAgainstAModel deletes from random graphs, with cycles, without
// waiting in between. Exactly the objects that keep an owner must remain.
func TestGarbageAgainstAModel(t *testing.T) {
	t.Parallel()
	const objects, deletions = 30, 8
	ws := framework.NewWorkspace(t)
	for seed := range uint64(4) {
		random, namespace := rand.New(rand.NewPCG(seed, 0)), fmt.Sprint("seed-", seed)
		garbageNamespaces(t, ws).put(namespace)
		secrets := quotaSecrets(t, ws, namespace)
		refs, model := make([]metav1.OwnerReference, objects), map[string][]string{}
		for i := range refs {
			refs[i] = secrets.put(fmt.Sprint("s", i))
		}
		for _, dependent := range refs {
			var owners []metav1.OwnerReference
			model[dependent.Name] = []string{}
			for _, i := range random.Perm(objects)[:random.IntN(3)] {
				owner := refs[i]
				owner.BlockOwnerDeletion = ptr.To(random.IntN(4) > 0)
				owners, model[dependent.Name] = append(owners, owner), append(model[dependent.Name], owner.Name)
			}
			secrets.setMetadata(dependent.Name, "ownerReferences", owners)
		}

		var remove func(name string)
		remove = func(name string) {
			delete(model, name)
			for _, other := range slices.Collect(maps.Keys(model)) {
				if i := slices.Index(model[other], name); i >= 0 {
					if model[other] = slices.Delete(model[other], i, i+1); len(model[other]) == 0 {
						remove(other)
					}
				}
			}
		}
		for _, i := range random.Perm(objects)[:deletions] {
			policy := []metav1.DeletionPropagation{metav1.DeletePropagationBackground, metav1.DeletePropagationForeground}[random.IntN(2)]
			if err := secrets.Delete(t.Context(), refs[i].Name, metav1.DeleteOptions{PropagationPolicy: &policy}); !apierrors.IsNotFound(err) {
				framework.NoError(t, err, "delete %s", refs[i].Name)
			}
			remove(refs[i].Name)
		}

		framework.Eventually(t, namespace+" matches the model", func() error {
			list, err := secrets.List(t.Context(), metav1.ListOptions{})
			if err != nil {
				return err
			}
			got := map[string][]string{}
			for _, item := range list.Items {
				got[item.GetName()] = []string{}
				for _, ref := range item.GetOwnerReferences() {
					got[item.GetName()] = append(got[item.GetName()], ref.Name)
				}
			}
			if diff := cmp.Diff(model, got); diff != "" {
				return fmt.Errorf("owners (-want +got):\n%s", diff)
			}
			return nil
		})
	}
}
