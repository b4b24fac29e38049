package apiextensions

import (
	"fmt"
	"strings"
	"testing"
)

func TestRoomInAWorkspace(t *testing.T) {
	workspace := func(crds, bytesEach int) (records []*record) {
		for i := range crds {
			records = append(records, &record{name: fmt.Sprint("crd", i), specBytes: bytesEach})
		}
		return records
	}
	const mebibyte = 1 << 20
	for _, c := range []struct {
		what    string
		records []*record
		name    string
		bytes   int
		refusal string
	}{
		{"the last CRD", workspace(maxCRDs-1, 1), "new", 1, ""},
		{"one too many", workspace(maxCRDs, 1), "new", 1, "has 2000 CRDs"},
		{"growth when all places are taken", workspace(maxCRDs, 1), "crd0", 2, ""},
		{"the last bytes", workspace(63, mebibyte), "new", mebibyte, ""},
		{"growth past the bytes", workspace(64, mebibyte), "crd0", mebibyte + 1, "would have 67108865 bytes"},
		{"shrinking while past the bytes", workspace(65, mebibyte), "crd64", mebibyte - 1, ""},
	} {
		errs := roomFor(c.records, c.name, c.bytes)
		if (len(errs) > 0) != (c.refusal != "") || !strings.Contains(fmt.Sprint(errs), c.refusal) {
			t.Errorf("%s: got %v, want %q", c.what, errs, c.refusal)
		}
	}
}
