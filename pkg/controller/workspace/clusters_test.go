package workspace

import (
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
	tenancyv1alpha1 "arbor.dev/arbor/sdk/apis/tenancy/v1alpha1"
)

func TestOnlyALiveWorkspaceWantsItsCluster(t *testing.T) {
	for name, c := range map[string]struct {
		meta metav1.ObjectMeta
		want bool
	}{
		"its own":                  {metav1.ObjectMeta{UID: "first"}, true},
		"a successor":              {metav1.ObjectMeta{UID: "second"}, false},
		"its own, about to vanish": {metav1.ObjectMeta{UID: "first", DeletionTimestamp: new(metav1.Now())}, false},
	} {
		if got := wants(&tenancyv1alpha1.Workspace{ObjectMeta: c.meta}, corev1alpha1.LogicalClusterOwner{UID: "first"}); got != c.want {
			t.Errorf("%s: got %t, want %t", name, got, c.want)
		}
	}
}
