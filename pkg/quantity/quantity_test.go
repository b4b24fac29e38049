package quantity

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/protowire"
	"k8s.io/apimachinery/pkg/api/resource"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/kube-openapi/pkg/validation/spec"

	"arbor.dev/arbor/pkg/openapi/generated"
)

var quota = OfKind(schema.GroupKind{Kind: "ResourceQuota"})

func TestLimit(t *testing.T) {
	for text, within := range map[string]bool{
		"500m": true, "8Ei": true, "1e99": true, "1E-99": true, "1e007": true, strings.Repeat("9", 100): true,
		"1e100": false, "1e00100": false, "1E+100": false, " 1e-100 ": false, "e4294967296": false, strings.Repeat("9", 101): false,
	} {
		if err := Check(text); (err == nil) != within || errors.Is(err, ErrTooLong) == within {
			t.Errorf("%q: %v", text, err)
		}
	}
}

func TestEveryFieldWithQuantitiesIsKnown(t *testing.T) {
	var got []string
	for name, definition := range generated.GetOpenAPIDefinitions(spec.MustCreateRef) {
		// That group comes with Scale, and nothing else of it is served.
		if strings.HasPrefix(name, "io.k8s.api.autoscaling.") {
			continue
		}
		for field, property := range definition.Schema.Properties {
			if data, _ := property.MarshalJSON(); strings.Contains(string(data), resource.Quantity{}.OpenAPIModelName()) {
				got = append(got, strings.ToLower(name[strings.LastIndex(name, ".")+1:])+"."+field)
			}
		}
	}
	var want []string
	for _, h := range holders {
		for _, l := range h.fields {
			want = append(want, strings.ToLower(h.kind)+l.section.name+"."+l.field.name)
		}
	}
	slices.Sort(got)
	slices.Sort(want)
	if !slices.Equal(got, want) {
		t.Errorf("the API has quantities in %v, and those in %v are checked", got, want)
	}
}

func TestOtherSpellingsAreFound(t *testing.T) {
	for _, document := range []string{
		`{"spec": {"hard": {"cpu": "1e1000", "cpu": "1"}}}`,
		`{"spec": {"hard": {"cpu": "1e1000"}, "hard": null}, "spec": {}}`,
		`{"sp\u0065c": {"hard": {"cpu": "1\u00651000"}}}`,
		`{"spec": 1, "status": {"used": {"cpu": 1e-1000}}}`,
	} {
		if err := quota.CheckJSON([]byte(document)); !errors.Is(err, ErrTooLong) {
			t.Errorf("%s: %v", document, err)
		}
	}
	for _, document := range []string{
		`{spec: {hard: {1: "1e1000", "1": "1"}}}`,
		`{other: &a {hard: {cpu: "1e1000"}}, spec: {<<: *a}}`,
		`{spec: {hard: {cpu: 1e300}}}`,
		`{spec: {hard: {cpu: !!binary MWUxMDAw}}}`,
	} {
		if err := quota.CheckYAML([]byte(document)); !errors.Is(err, ErrTooLong) {
			t.Errorf("%s: %v", document, err)
		}
	}
}

func TestProtobufEntries(t *testing.T) {
	field := func(number protowire.Number, content string) string {
		return string(protowire.AppendString(protowire.AppendTag(nil, number, protowire.BytesType), content))
	}
	name, good, bad := field(1, "cpu"), field(2, field(1, "1")), field(2, field(1, "1e1000"))
	for what, c := range map[string]struct {
		hard   string
		passes bool
	}{
		"a plain entry":                  {field(1, name+good), true},
		"a repeated value":               {field(1, name+bad+good), false},
		"a value of the wrong wire type": {field(1, name+"\x10"+bad[1:]), false},
		"a value longer than its entry":  {field(1, name+bad[:2]) + bad[2:], false},
	} {
		data, err := (&runtime.Unknown{Raw: []byte(field(2, c.hard))}).Marshal()
		if err != nil {
			t.Fatal(err)
		}
		if err := quota.CheckProtobuf(append([]byte("k8s\x00"), data...)); (err == nil) != c.passes {
			t.Errorf("%s: %v", what, err)
		}
	}
}
