package review

import (
	"fmt"

	authorizationv1 "k8s.io/api/authorization/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/selection"
)

// A selector only narrows a request. One that cannot be read is left out, which
// asks for more and so never allows too much.

func leftOut(name string, err error) error {
	return fmt.Errorf("spec.resourceAttributes.%s was left out of the question: %w", name, err)
}

func labelRequirements(in *authorizationv1.LabelSelectorAttributes) (labels.Requirements, error) {
	if in == nil {
		return nil, nil
	}
	selector, err := labels.Parse(in.RawSelector)
	if len(in.Requirements) > 0 {
		selector, err = metav1.LabelSelectorAsSelector(&metav1.LabelSelector{MatchExpressions: in.Requirements})
	}
	if err != nil {
		return nil, leftOut("labelSelector", err)
	}
	requirements, _ := selector.Requirements()
	return requirements, nil
}

var fieldOperators = map[metav1.FieldSelectorOperator]selection.Operator{
	metav1.FieldSelectorOpIn:    selection.Equals,
	metav1.FieldSelectorOpNotIn: selection.NotEquals,
}

func fieldRequirements(in *authorizationv1.FieldSelectorAttributes) (fields.Requirements, error) {
	if in == nil {
		return nil, nil
	}
	selector, err := fields.ParseSelector(in.RawSelector)
	if err != nil {
		return nil, leftOut("fieldSelector", err)
	}
	requirements := selector.Requirements()
	for _, r := range in.Requirements {
		operator, ok := fieldOperators[r.Operator]
		if !ok || len(r.Values) != 1 {
			return nil, leftOut("fieldSelector", fmt.Errorf("%q needs the operator In or NotIn, and one value", r.Key))
		}
		requirements = append(requirements, fields.Requirement{Field: r.Key, Operator: operator, Value: r.Values[0]})
	}
	return requirements, nil
}
