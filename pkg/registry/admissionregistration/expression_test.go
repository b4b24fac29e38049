package admissionregistration

import (
	"fmt"
	"strings"
	"testing"

	v1 "k8s.io/api/admissionregistration/v1"
)

func TestAPolicyThatIsSlowToCompileIsRefused(t *testing.T) {
	policy := &validatingPolicy{Spec: v1.ValidatingAdmissionPolicySpec{Variables: []v1.Variable{{Name: "v0", Expression: "1"}}}}
	for i := range 16 {
		policy.Spec.Variables = append(policy.Spec.Variables,
			v1.Variable{Name: fmt.Sprint("v", i+1), Expression: fmt.Sprintf("{variables.v%d: variables.v%[1]d}", i)})
	}
	if errs := validateValidatingPolicy(policy, &validatingPolicy{}); len(errs) != 1 || !strings.Contains(errs[0].Detail, "too complex to compile") {
		t.Errorf("got %v", errs)
	}
}
