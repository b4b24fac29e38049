package sharing

import (
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry/apis"
	apisv1alpha2 "arbor.dev/arbor/sdk/apis/apis/v1alpha2"
)

// Another shard can get a deletion and a create as one change to its copy.
func TestAnExportThatIsMadeAgainEndsItsViews(t *testing.T) {
	x, ref, secrets := newIndex(nil), keyspace.Ref{Cluster: "provider", Name: "carts"}, apisv1alpha2.GroupResource{Resource: "secrets"}
	export := func(uid types.UID, claims ...apisv1alpha2.PermissionClaim) *apis.Export {
		return &apis.Export{
			ObjectMeta: metav1.ObjectMeta{UID: uid, Generation: 2},
			Spec:       apisv1alpha2.APIExportSpec{PermissionClaims: claims}, Status: apisv1alpha2.APIExportStatus{IdentityHash: "id"},
		}
	}
	first := export("first", apisv1alpha2.PermissionClaim{GroupResource: secrets, Verbs: []string{"watch"}})
	x.setExport(ref, first, 1)
	var ended bool
	defer x.Watch("id", "", secrets, func(bool) { ended = true })()

	if x.setExport(ref, first, 2); ended {
		t.Fatal("a write that changed nothing ended the view")
	}
	if x.setExport(ref, export("second"), 3); !ended || x.ClaimsSince("id", "") != 3 {
		t.Fatalf("without the claim, the view has ended: %t; the claims hold since %d", ended, x.ClaimsSince("id", ""))
	}
}
