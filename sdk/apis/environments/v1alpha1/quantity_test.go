package v1alpha1

import (
	"encoding/json"
	"strings"
	"testing"
)

func TestQuantity(t *testing.T) {
	for written, want := range map[string]string{
		`8`: "8", `"8"`: "8", `"8000m"`: "8", `0.5`: "500m", `"1024Mi"`: "1Gi", `1e3`: "1e3",
	} {
		var q Quantity
		if err := json.Unmarshal([]byte(written), &q); err != nil {
			t.Fatal(err)
		}
		if amount, err := q.Parse(); err != nil || amount.String() != want {
			t.Errorf("%s is %s, %v; want %s", written, &amount, err, want)
		}
	}
	for text, advice := range map[string]string{
		"1GB": "write 1Gi (powers of 1024) or 1G (powers of 1000)", "512 mb": "write 512Mi", "2GiB": "write 2Gi", "4KB": "or 4k",
		"": "such as", "Gi": "such as", "lots": "such as", "null": "such as",
		"1e999999999": "exponent", "1e-0100": "exponent", strings.Repeat("9", 1<<20): "40 characters",
	} {
		if _, err := NewQuantity(text).Parse(); err == nil || !strings.Contains(err.Error(), advice) {
			t.Errorf("%.20q: got %v, want the advice %q", text, err, advice)
		}
	}
}
