package review

import (
	"context"
	"strings"
	"testing"

	authorizationv1 "k8s.io/api/authorization/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apiserver/pkg/authentication/user"
	"k8s.io/apiserver/pkg/authorization/authorizer"
)

func TestSelectorsReachTheAuthorizerOrAreReported(t *testing.T) {
	type (
		byField = authorizationv1.FieldSelectorAttributes
		byLabel = authorizationv1.LabelSelectorAttributes
	)
	for what, c := range map[string]struct {
		fields       *byField
		labels       *byLabel
		requirements int
		complaint    string
	}{
		"none": {},
		"raw":  {&byField{RawSelector: "a=b,c!=d"}, &byLabel{RawSelector: "a"}, 3, ""},
		"structured": {
			&byField{Requirements: []metav1.FieldSelectorRequirement{{Key: "a", Operator: "NotIn", Values: []string{"b"}}}},
			&byLabel{Requirements: []metav1.LabelSelectorRequirement{{Key: "a", Operator: "Exists"}}}, 2, "",
		},
		"a malformed label":   {&byField{RawSelector: "a=b"}, &byLabel{RawSelector: "a b"}, 1, "labelSelector"},
		"an unknown operator": {&byField{Requirements: []metav1.FieldSelectorRequirement{{Key: "a", Operator: "Near"}}}, nil, 0, "fieldSelector"},
	} {
		var requirements int
		reviews := accessReviews{authorizer.AuthorizerFunc(func(_ context.Context, a authorizer.Attributes) (authorizer.Decision, string, error) {
			fields, _ := a.GetFieldSelector()
			labels, _ := a.GetLabelSelector()
			requirements = len(fields) + len(labels)
			return authorizer.DecisionDeny, "", nil
		})}
		status := reviews.decide(t.Context(), &user.DefaultInfo{}, &authorizationv1.ResourceAttributes{FieldSelector: c.fields, LabelSelector: c.labels}, nil)
		if requirements != c.requirements || !status.Denied ||
			!strings.Contains(status.EvaluationError, c.complaint) || (c.complaint == "") != (status.EvaluationError == "") {
			t.Errorf("%s: the authorizer saw %d requirements, and the status is %+v", what, requirements, status)
		}
	}
}
