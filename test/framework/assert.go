package framework

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
)

// NoError ends the test if err is not nil. The format says what was being done.
func NoError(t testing.TB, err error, format string, args ...any) {
	t.Helper()
	if err != nil {
		t.Fatalf("%s: %v", fmt.Sprintf(format, args...), err)
	}
}

// WantStatus ends the test unless err is a Kubernetes Status with the HTTP code, whose message has every fragment.
func WantStatus(t testing.TB, err error, code int, fragments ...string) {
	t.Helper()
	var apiErr apierrors.APIStatus
	if !errors.As(err, &apiErr) {
		t.Fatalf("want a Status with code %d, got error: %v", code, err)
	}
	status := apiErr.Status()
	if int(status.Code) != code {
		t.Fatalf("want a Status with code %d, got %d %s: %s", code, status.Code, status.Reason, status.Message)
	}
	WantContains(t, status.Message, fragments...)
}

// WantContains ends the test unless text has every fragment.
func WantContains(t testing.TB, text string, fragments ...string) {
	t.Helper()
	for _, fragment := range fragments {
		if !strings.Contains(text, fragment) {
			t.Fatalf("want %q in:\n%s", fragment, text)
		}
	}
}

// WantEqual ends the test, showing the difference, unless got equals want. Nil and empty slices and maps are equal.
func WantEqual[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got, cmpopts.EquateEmpty()); diff != "" {
		t.Fatalf("%s (-want +got):\n%s", what, diff)
	}
}
