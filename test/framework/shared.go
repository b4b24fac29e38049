package framework

import (
	"cmp"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"

	"arbor.dev/arbor/test/framework/launch"
)

// shardsVariable holds the number of shards that the shared server has.
const shardsVariable = "ARBOR_E2E_SHARDS"

// sharedFlags are the shared server's flags, beyond its directory, port and token file.
var sharedFlags = []string{"--webhook-allowed-cidrs=127.0.0.0/8"}

var shared struct {
	size  int
	once  sync.Once
	dir   string
	fleet fleet
	err   error
}

// Main runs a package's tests and then removes the shared server. TestMain must return through it.
func Main(m *testing.M) {
	if err := configureShared(); err != nil {
		fmt.Fprintln(os.Stderr, "FAIL:", err)
		os.Exit(1)
	}
	code := m.Run()
	for _, shard := range shared.fleet.shards {
		if shared.err == nil && !shard.arbor.Running() {
			fmt.Fprintf(os.Stderr, "FAIL: shard %s of the shared server ended during the tests:\n%s\n", shard.name, launch.Tail(shard.Log()))
			code = 1
		}
		shard.arbor.Kill()
	}
	if err := os.RemoveAll(shared.dir); err != nil {
		fmt.Fprintln(os.Stderr, "FAIL:", err)
		code = 1
	}
	os.Exit(code)
}

func configureShared() (err error) {
	text := cmp.Or(os.Getenv(shardsVariable), "1")
	if shared.size, err = strconv.Atoi(text); err != nil || shared.size < 1 {
		return fmt.Errorf("%s is %q; want a number of shards, such as 3", shardsVariable, text)
	}
	if shared.size == 1 {
		return nil
	}
	return leaveOutPrivateTests()
}

// Shared returns the server that all tests of the package share, and starts it on first use. If that has several
// shards, the test's name decides which one it enters through.
func Shared(t testing.TB) *Server {
	t.Helper()
	shared.once.Do(func() { shared.err = startShared() })
	NoError(t, shared.err, "start the shared server")
	shards := shared.fleet.shards
	for _, shard := range shards {
		showLogOnFailure(t, &shard.arbor.Process)
	}
	test, _, _ := strings.Cut(t.Name(), "/")
	return shards[crc32.ChecksumIEEE([]byte(test))%uint32(len(shards))]
}

func startShared() (err error) {
	if shared.dir, err = os.MkdirTemp("", "arbor-e2e-"); err != nil {
		return err
	}
	root, err := launch.NewArbor(shared.dir, knownUsers(), sharedFlags...)
	if err != nil {
		return err
	}
	shared.fleet.add(RootShard, root)
	if err := root.Start(); err != nil {
		return err
	}
	for n := 2; n <= shared.size; n++ {
		name := fmt.Sprintf("shard-%d", n)
		shard, err := root.NewShard(name, filepath.Join(shared.dir, name), knownUsers(), sharedFlags...)
		if err != nil {
			return err
		}
		shared.fleet.add(name, shard)
		if err := shard.Start(); err != nil {
			return err
		}
	}
	return awaitMesh(shared.fleet.shards)
}
