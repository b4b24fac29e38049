package quota

import (
	"testing"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
)

func TestQuantitiesThatAreSlowToCompareAreRefused(t *testing.T) {
	for text, valid := range map[string]bool{"0": true, "8Ei": true, "1e99": true, "1e101": false, "1e999999999": false, "0e999999999": false} {
		if errs := validateList(corev1.ResourceList{"count/secrets": resource.MustParse(text)}, nil); (len(errs) == 0) != valid {
			t.Errorf("%s: %v", text, errs)
		}
	}
}
