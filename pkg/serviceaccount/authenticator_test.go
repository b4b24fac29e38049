package serviceaccount

import (
	"encoding/base64"
	"errors"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	clocktesting "k8s.io/utils/clock/testing"
	"k8s.io/utils/ptr"

	"arbor.dev/arbor/pkg/etcd/etcdtest"
	"arbor.dev/arbor/pkg/feed"
	"arbor.dev/arbor/pkg/keyspace"
	"arbor.dev/arbor/pkg/registry"
	"arbor.dev/arbor/pkg/registry/core"
	"arbor.dev/arbor/pkg/store"
	"arbor.dev/arbor/pkg/tree"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestAuthenticator(t *testing.T) {
	const cluster = "system:test"
	ctx, client := t.Context(), etcdtest.Start(t)
	changes := must(feed.New(ctx, client))
	go func() { _ = changes.Run(ctx) }()
	stores := must(core.Install(registry.New(store.New(client, changes, nil)), core.Options{}))

	options, key := NewOptions(), NewSigningKey(changes, stores)
	issuer := &Issuer{Name: options.Issuers[0], Key: key}
	a := NewAuthenticator(options, key, LocalAccounts(changes, &tree.Tree{}, stores))
	clock := clocktesting.NewFakePassiveClock(time.Now())
	a.clock = clock

	meta := metav1.ObjectMeta{Namespace: "default", Name: "robot"}
	account := must(stores.ServiceAccounts.Create(ctx, cluster, &corev1.ServiceAccount{ObjectMeta: meta}))
	subject := Subject{Cluster: cluster, Namespace: "default", Account: Object{Name: "robot", UID: account.UID}}
	issue := func(issuer *Issuer) string {
		token, _, err := issuer.Issue(ctx, subject, options.Audiences(), time.Hour)
		return must(token, err)
	}
	want := func(what, token string, accepted bool, reason error) {
		t.Helper()
		if _, ok, err := a.AuthenticateToken(ctx, token); ok != accepted || !errors.Is(err, reason) {
			t.Errorf("%s: got %t, %v; want %t, %v", what, ok, err, accepted, reason)
		}
	}

	token := issue(issuer)
	want("a new token", token, true, nil)
	want("another issuer's", issue(&Issuer{Name: "https://other.example", Key: key}), false, nil)
	want("no token", "a.b.c", false, nil)
	edited := func(part int, old, replacement string) string {
		parts := strings.Split(token, ".")
		text := strings.Replace(string(must(base64.RawURLEncoding.DecodeString(parts[part]))), old, replacement, 1)
		parts[part] = base64.RawURLEncoding.EncodeToString([]byte(text))
		return strings.Join(parts, ".")
	}
	want("with another cluster", edited(1, cluster, "root"), false, errSignature)
	want("with no algorithm", edited(0, "ES256", "none"), false, errSignature)
	want("with another key's ID", edited(0, `"kid":"`, `"kid":"x`), false, errSignature)

	start := time.Now()
	clock.SetTime(start.Add(time.Hour))
	want("after an hour", token, false, errExpired)
	clock.SetTime(start.Add(-time.Hour))
	want("an hour early", token, false, errEarly)
	clock.SetTime(start)

	secret := must(stores.Secrets.Create(ctx, cluster, &corev1.Secret{ObjectMeta: meta}))
	subject.Secret = &Object{Name: secret.Name, UID: secret.UID}
	kept := must(issuer.IssueForSecret(ctx, subject))
	want("one that its Secret does not hold", kept, false, ErrRevoked)
	must(stores.Secrets.Update(ctx, keyspace.Ref{Cluster: cluster, Namespace: "default", Name: "robot"}, func(s *corev1.Secret) error {
		s.Data = map[string][]byte{corev1.ServiceAccountTokenKey: []byte(kept)}
		return nil
	}))
	want("one that its Secret holds", kept, true, nil)
}

func TestDeletionGrace(t *testing.T) {
	object := Object{UID: "a"}
	deleted := func(ago time.Duration) record {
		return record{uid: "a", deleted: ptr.To(metav1.NewTime(time.Now().Add(-ago)))}
	}
	if !deleted(0).is(object, deletionGrace) {
		t.Error("a token ended before its grace")
	}
	if deleted(deletionGrace).is(object, deletionGrace) || deleted(0).is(object, 0) {
		t.Error("a token outlived its grace")
	}
	if (record{}).is(Object{}, deletionGrace) {
		t.Error("a missing object matches a token without a UID")
	}
}

func TestOptions(t *testing.T) {
	for flag, o := range map[string]Options{
		"--service-account-issuer cannot":        {},
		"must be a URL":                          {Issuers: []string{":a"}},
		"twice":                                  {Issuers: []string{"a", "a"}},
		"--api-audiences":                        {Issuers: []string{"a"}, APIAudiences: []string{""}},
		"--service-account-max-token-expiration": {Issuers: []string{"a"}, MaxExpiration: time.Minute},
	} {
		if errs := o.Validate(); len(errs) != 1 || !strings.Contains(errs[0].Error(), flag) {
			t.Errorf("%+v: want one error with %q, got %v", o, flag, errs)
		}
	}
}
