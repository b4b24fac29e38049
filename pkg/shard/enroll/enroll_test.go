package enroll

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"arbor.dev/arbor/pkg/rootdir"
	"arbor.dev/arbor/pkg/shard/credential"
	"arbor.dev/arbor/pkg/shard/peer"
	corev1alpha1 "arbor.dev/arbor/sdk/apis/core/v1alpha1"
)

func applicationWith(t *testing.T, token string) Application {
	t.Helper()
	dir, err := rootdir.Open(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(dir.Close)
	own, err := credential.Load(dir)
	if err != nil {
		t.Fatal(err)
	}
	proof, err := own.Prove(token)
	if err != nil {
		t.Fatal(err)
	}
	return Application{Name: "eu", PublicKey: own.PublicKey(), Invitation: token, Proof: proof}
}

func TestAnInvitationServesOneKey(t *testing.T) {
	expiry := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	early, late := expiry.Add(-time.Minute), expiry.Add(time.Minute)
	first, second := applicationWith(t, "token"), applicationWith(t, "token")
	borrowedKey := second
	borrowedKey.PublicKey = first.PublicKey

	invited := &corev1alpha1.Shard{}
	invited.Annotations = map[string]string{
		corev1alpha1.ShardInvitationAnnotationKey:       credential.Digest([]byte("token")),
		corev1alpha1.ShardInvitationExpiryAnnotationKey: expiry.Format(time.RFC3339),
	}
	joined := invited.DeepCopy()
	first.describe(joined)

	for _, c := range []struct {
		name        string
		shard       *corev1alpha1.Shard
		application Application
		now         time.Time
		refusal     string
	}{
		{"first use", invited, first, early, ""},
		{"expired", invited, first, late, "expired"},
		{"another token", invited, applicationWith(t, "other"), early, "does not know"},
		{"a key that the caller does not hold", invited, borrowedKey, early, "not signed"},
		{"again after a lost answer", joined, first, late, ""},
		{"again with another key", joined, second, early, "already used"},
		{"again with the member's public key alone", joined, borrowedKey, early, "already used"},
	} {
		err := checkInvitation(c.shard, c.application, c.now)
		if (err == nil) != (c.refusal == "") || (err != nil && !strings.Contains(err.Error(), c.refusal)) {
			t.Errorf("%s: got %v, want %q", c.name, err, c.refusal)
		}
	}
}

func TestRenewalRepeatsRetriesAndEndsWithRemoval(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began, calls := time.Now(), 0
		var accepted []time.Duration
		renewal := Renewal{Accept: func(context.Context, Grant) error {
			accepted = append(accepted, time.Since(began))
			return nil
		}}
		register := func(context.Context, Application) (Grant, error) {
			if calls++; calls == 2 {
				return Grant{}, errors.New("lost")
			}
			return Grant{}, nil
		}
		err := renewal.run(t.Context(), register, func() (peer.Status, <-chan struct{}) {
			if len(accepted) == 3 {
				return peer.Status{Err: apierrors.NewUnauthorized("")}, nil
			}
			return peer.Status{Up: true}, nil
		})
		if want := []time.Duration{0, 12*time.Hour + 5*time.Second, 24*time.Hour + 5*time.Second}; !slices.Equal(accepted, want) {
			t.Errorf("certificates were installed after %v, want %v", accepted, want)
		}
		if err == nil || !strings.Contains(err.Error(), "was removed") {
			t.Errorf("got %v, want the news of the removal", err)
		}
	})
}
