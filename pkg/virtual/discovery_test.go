package virtual

import (
	"slices"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apiserver/pkg/authentication/user"
	"k8s.io/client-go/discovery"

	"arbor.dev/arbor/pkg/inprocess"
)

func TestDiscoveryAsClientGoReadsIt(t *testing.T) {
	handler := Discovery(
		metav1.APIResource{Version: "v1", Name: "secrets", Kind: "Secret"},
		metav1.APIResource{Group: "example.com", Version: "v2", Name: "gadgets", Kind: "Gadget"},
		metav1.APIResource{Group: "example.com", Version: "v1", Name: "gadgets", Kind: "Gadget"},
		metav1.APIResource{Group: "example.com", Version: "v1", Name: "widgets", Kind: "Widget"},
	)
	lists, err := discovery.NewDiscoveryClientForConfigOrDie(inprocess.Config(handler, &user.DefaultInfo{})).ServerPreferredResources()
	var got []string
	for _, list := range lists {
		for _, resource := range list.APIResources {
			got = append(got, list.GroupVersion+" "+resource.Name)
		}
	}
	if want := []string{"v1 secrets", "example.com/v2 gadgets", "example.com/v1 widgets"}; err != nil || !slices.Equal(got, want) {
		t.Errorf("got %q, %v; want %q", got, err, want)
	}
}
