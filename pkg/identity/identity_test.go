package identity

import (
	"reflect"
	"testing"

	"k8s.io/apiserver/pkg/authentication/user"
)

var (
	alice   = &user.DefaultInfo{Name: "alice", Groups: []string{"dev"}}
	account = &user.DefaultInfo{Name: "system:serviceaccount:ns:bot", Groups: []string{"system:serviceaccounts", user.AllAuthenticated}}
	admin   = &user.DefaultInfo{Name: "admin", Groups: []string{AdminGroup}}
)

func TestIn(t *testing.T) {
	for name, c := range map[string]struct {
		user user.Info
		want Subject
	}{
		"person":               {alice, Subject{Name: "alice", Groups: []string{"dev"}}},
		"confined to here":     {Confined(alice, "here"), Subject{Name: "alice", Groups: []string{"dev"}}},
		"confined elsewhere":   {Confined(alice, "there"), Subject{Stranger: true}},
		"account of no origin": {account, Subject{Stranger: true}},
		"own account": {WithOrigin(account, "here"), Subject{
			Name: account.Name, Groups: []string{"system:serviceaccounts", user.AllAuthenticated, "system:cluster:here"}, Resident: true,
		}},
		"another's account": {WithOrigin(account, "there"), Subject{
			Name: "system:kcp:serviceaccount:there:ns:bot", Groups: []string{"system:cluster:there"}, Stranger: true,
		}},
	} {
		if got := In(c.user, "here"); !reflect.DeepEqual(got, c.want) {
			t.Errorf("%s: got %+v, want %+v", name, got, c.want)
		}
	}
}

func TestImpersonationGainsNoPrivilege(t *testing.T) {
	for _, wanted := range []*user.DefaultInfo{
		{Name: "x", Groups: []string{user.SystemPrivilegedGroup}},
		{Name: "x", Groups: []string{AdminGroup}},
		{Name: "x", Groups: []string{"system:cluster:there"}},
		{Name: "x", Extra: map[string][]string{ScopesKey: {"cluster:there"}}},
		{Name: account.Name, Extra: map[string][]string{OriginKey: {"there"}}},
	} {
		if got, err := Impersonate(alice, wanted, "here"); err == nil {
			t.Errorf("alice became %+v", got)
		}
	}
}

func TestImpersonationHoldsInOneCluster(t *testing.T) {
	got, err := Impersonate(admin, admin, "here")
	if err != nil || !IsImpersonated(got) || !IsAdmin(got, "here") || IsAdmin(got, "there") {
		t.Errorf("got %+v, %v", got, err)
	}
	got, err = Impersonate(alice, account, "here")
	if err != nil || !In(got, "here").Resident || In(got, "there").Name != "" {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestHasRequiredGroups(t *testing.T) {
	for _, c := range []struct {
		required string
		groups   []string
		want     bool
	}{
		{"", nil, true},
		{"a,b;c", []string{"a"}, false},
		{"a,b;c", []string{"b", "a"}, true},
		{"a,b;c", []string{"c"}, true},
		{"a, b", []string{"a", "b"}, true},
		{"a;", []string{"x"}, false},
	} {
		if got := HasRequiredGroups(c.required, c.groups); got != c.want {
			t.Errorf("%q for %q: got %v", c.required, c.groups, got)
		}
	}
}
