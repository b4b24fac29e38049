package framework

import (
	"fmt"
	"sync/atomic"
	"testing"

	"arbor.dev/arbor/test/framework/launch"
)

// User is who a client acts as. Its UID is "uid-" and its name. User{Token: token} presents a token that came from
// elsewhere, such as a ServiceAccount's.
type User = launch.User

// Every server knows these users.
var (
	// Admin is kcp-admin: an admin in every workspace but the system ones. On kube-apiserver it is in system:masters.
	Admin = launch.Admin
	// ShardAdmin is in system:masters, and valid on one shard.
	ShardAdmin = launch.ShardAdmin
	// Anonymous sends no credentials.
	Anonymous = User{}

	// Ordinary users, who hold only what every authenticated user does until a test grants more.
	Alice = User{Name: "alice", Groups: []string{"engineering", "oncall"}}
	Bob   = User{Name: "bob", Groups: []string{"engineering"}}
	Carol = User{Name: "carol", Groups: []string{"finance"}}
	Dave  = User{Name: "dave"}
)

const spareUsers = 1000

var spareUsersTaken atomic.Int32

// NewUser returns an ordinary user in no group whom every server knows and no other test uses. It is for tests of what
// belongs to a user and not to a workspace, such as a home or a grant in root.
func NewUser(t testing.TB) User {
	t.Helper()
	n := int(spareUsersTaken.Add(1))
	if n > spareUsers {
		t.Fatalf("all %d spare users are taken; raise spareUsers in package framework", spareUsers)
	}
	return spareUser(n)
}

func spareUser(n int) User {
	return User{Name: fmt.Sprintf("user-%04d", n)}
}

func knownUsers() []User {
	users := []User{Alice, Bob, Carol, Dave}
	for n := 1; n <= spareUsers; n++ {
		users = append(users, spareUser(n))
	}
	return users
}
