package v1alpha1

import (
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"

	"arbor.dev/arbor/sdk/apis/quantity"
)

const maxQuantityLength = 40

var (
	leadingDigit = regexp.MustCompile(`^[-+]?\.?[0-9]`)
	byteUnit     = regexp.MustCompile(`^([0-9.]+) *(?i:([kmgtpe])(i?)b?)$`)
)

// Quantity is an amount in Kubernetes' notation, written as a string or a number:
// 8, 0.5, 500m, 1Gi. It is decoded as text and parsed later, so that a mistake
// is reported with its field. The server stores only those that parse.
type Quantity struct {
	// Text is the amount as written.
	Text string `json:"-"`
}

// NewQuantity returns the Quantity that is written as text.
func NewQuantity(text string) *Quantity { return &Quantity{Text: text} }

// String returns the amount as written.
func (q Quantity) String() string { return q.Text }

// Parse returns the amount, or an error that says what to write instead.
func (q Quantity) Parse() (resource.Quantity, error) {
	if err := quantity.Check(q.Text, maxQuantityLength); err != nil {
		return resource.Quantity{}, err
	}
	if amount, err := resource.ParseQuantity(q.Text); err == nil && leadingDigit.MatchString(q.Text) {
		return amount, nil
	}
	unit := byteUnit.FindStringSubmatch(q.Text)
	if unit == nil {
		return resource.Quantity{}, errors.New("not a quantity; write a number with an optional suffix, such as 2, 0.5, 500m, 1G or 1Gi")
	}
	number, prefix := unit[1], strings.ToUpper(unit[2])
	if unit[3] != "" {
		return resource.Quantity{}, fmt.Errorf("not a quantity; write %s%si", number, prefix)
	}
	return resource.Quantity{}, fmt.Errorf("not a quantity; write %s%si (powers of 1024) or %s%s (powers of 1000)",
		number, prefix, number, strings.Replace(prefix, "K", "k", 1))
}

// Amount is Parse for a quantity that the server has accepted. Any other is zero.
func (q Quantity) Amount() resource.Quantity {
	amount, _ := q.Parse()
	return amount
}

// MarshalJSON writes a string.
func (q Quantity) MarshalJSON() ([]byte, error) { return json.Marshal(q.Text) }

// UnmarshalJSON takes a string's content, and anything else as it is written.
func (q *Quantity) UnmarshalJSON(data []byte) error {
	if len(data) > 0 && data[0] == '"' {
		return json.Unmarshal(data, &q.Text)
	}
	q.Text = string(data)
	return nil
}

// OpenAPISchemaType is read by the OpenAPI generator.
func (Quantity) OpenAPISchemaType() []string { return []string{"string"} }

// OpenAPISchemaFormat is read by the OpenAPI generator.
func (Quantity) OpenAPISchemaFormat() string { return "" }

// OpenAPIV3OneOfTypes is read by the OpenAPI generator.
func (Quantity) OpenAPIV3OneOfTypes() []string { return []string{"string", "number"} }

// ResourceList holds amounts by resource name, such as cpu or nvidia.com/gpu.
type ResourceList map[corev1.ResourceName]Quantity

// Resources is what a container asks for.
type Resources struct {
	// requests is what is set aside for the container.
	// +optional
	Requests ResourceList `json:"requests,omitempty"`

	// limits is the most that the container may use.
	// +optional
	Limits ResourceList `json:"limits,omitempty"`
}

// Requirements returns resources that the server has accepted in a container's form.
func (r Resources) Requirements() corev1.ResourceRequirements {
	return corev1.ResourceRequirements{Requests: r.Requests.amounts(), Limits: r.Limits.amounts()}
}

func (l ResourceList) amounts() corev1.ResourceList {
	if len(l) == 0 {
		return nil
	}
	amounts := make(corev1.ResourceList, len(l))
	for name, q := range l {
		amounts[name] = q.Amount()
	}
	return amounts
}
