package expression

import (
	"sync"

	"github.com/google/cel-go/cel"
	"github.com/google/cel-go/common/types"
	"github.com/google/cel-go/common/types/ref"
	"k8s.io/apimachinery/pkg/api/resource"
	"k8s.io/apimachinery/pkg/util/version"
	apiservercel "k8s.io/apiserver/pkg/cel"
	"k8s.io/apiserver/pkg/cel/environment"

	"arbor.dev/arbor/pkg/quantity"
)

// BoundQuantities holds quantity() and isQuantity() to the limit of package quantity,
// in all CEL of this process. CRD validation takes no environment but Kubernetes'
// shared one, so that is changed in place: call this before anything compiles.
var BoundQuantities = sync.OnceValue(func() error {
	shared := environment.MustBaseEnvSet(environment.DefaultCompatibilityVersion())
	text := []*cel.Type{cel.StringType}
	bounded, err := shared.Extend(environment.VersionedOptions{
		IntroducedVersion: version.MajorMinor(1, 0),
		EnvOptions: []cel.EnvOption{
			cel.Function("quantity", cel.Overload("string_to_quantity", text, apiservercel.QuantityType, cel.UnaryBinding(parseQuantity))),
			cel.Function("isQuantity", cel.Overload("is_quantity_string", text, cel.BoolType, cel.UnaryBinding(func(arg ref.Val) ref.Val {
				return types.Bool(!types.IsError(parseQuantity(arg)))
			}))),
		},
	})
	if err == nil {
		*shared = *bounded
	}
	return err
})

func parseQuantity(arg ref.Val) ref.Val {
	text, ok := arg.Value().(string)
	if !ok {
		return types.MaybeNoSuchOverloadErr(arg)
	}
	if err := quantity.Check(text); err != nil {
		return types.WrapErr(err)
	}
	amount, err := resource.ParseQuantity(text)
	if err != nil {
		return types.WrapErr(err)
	}
	return apiservercel.Quantity{Quantity: &amount}
}
