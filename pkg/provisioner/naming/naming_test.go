package naming

import (
	"math/rand/v2"
	"regexp"
	"strings"
	"testing"

	"k8s.io/apimachinery/pkg/util/validation"
)

func TestMendNamespace(t *testing.T) {
	for _, tc := range []struct {
		name  string
		limit int
		want  string
	}{
		{"Foo..Bar-env", 63, "foo-bar-env-abc123"},
		{"a@example.com-env", 63, "a-example-com-env-abc123"},
		{"李雷", 63, "ns-abc123"},
		{"kube-system", 63, "ns-kube-system-abc123"},
		{"KUBE", 63, "ns-kube-abc123"},
		{strings.Repeat("x", 50), 49, strings.Repeat("x", 42) + "-abc123"},
		{"abcdefgh.ijklmnopq", 16, "abcdefgh-abc123"},
	} {
		if ValidNamespace(tc.name, tc.limit) {
			t.Errorf("%q is taken for valid", tc.name)
		}
		if got := MendNamespace(tc.name, tc.limit, "abc123"); got != tc.want {
			t.Errorf("MendNamespace(%q, %d) = %q, want %q", tc.name, tc.limit, got, tc.want)
		}
	}
}

var idShape = regexp.MustCompile(`^.+-[0-9a-f]{7}$`)

func wantValidNames(t *testing.T, name string, limit int) {
	if got := MendNamespace(name, limit, "abc123"); !ValidNamespace(got, limit) {
		t.Fatalf("MendNamespace(%q, %d) = %q", name, limit, got)
	}
	id := CanonicalID(name, "uid", 0)
	if len(id) > 53 || !idShape.MatchString(id) || len(validation.IsDNS1035Label(id+"-agent")) > 0 || id == CanonicalID(name, "uid", 1) {
		t.Fatalf("CanonicalID(%q) = %q", name, id)
	}
	if got := LabelValue(name); len(validation.IsValidLabelValue(got)) > 0 {
		t.Fatalf("LabelValue(%q) = %q", name, got)
	}
}

func TestAnyNameGivesValidNames(t *testing.T) {
	pieces := []string{"kube", "-", ".", "A", "z", "0", "李", "@", ":", " ", "\n", "İ", "<userid>", "_", strings.Repeat("q", 37)}
	random := rand.New(rand.NewPCG(7, 7))
	for range 5000 {
		var name string
		for range random.IntN(8) {
			name += pieces[random.IntN(len(pieces))]
		}
		wantValidNames(t, name, 16+random.IntN(48))
	}
}

func FuzzMending(f *testing.F) {
	f.Add("Jo.Doe@example.com", uint8(47))
	f.Add("KUBE-"+strings.Repeat("0", 70), uint8(0))
	f.Fuzz(func(t *testing.T, name string, room uint8) { wantValidNames(t, name, 16+int(room)%48) })
}

func TestTemplate(t *testing.T) {
	got := Template("<username>-<USERID>-<WorkspaceId>").Expand(Owner{Name: "<userid>", UID: "7"}, "id")
	if want := "<userid>-7-id"; got != want {
		t.Errorf("expanded to %q, want %q", got, want)
	}
	if err := Template("<user>-env").Validate(); err == nil {
		t.Error("an unknown placeholder is accepted")
	}
	if Template("<userid>").Identifies(Owner{Name: "a"}) {
		t.Error("an empty UID identifies its user")
	}
	if Digest("a", "bc") == Digest("ab", "c") {
		t.Error("a digest ignores where its parts end")
	}
}
