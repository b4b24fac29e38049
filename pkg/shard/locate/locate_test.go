package locate

import (
	"strings"
	"testing"
	"unsafe"

	"github.com/kcp-dev/logicalcluster/v3"
	"k8s.io/apimachinery/pkg/util/cache"

	"arbor.dev/arbor/pkg/tree"
)

func TestRemembersNoPartOfTheURL(t *testing.T) {
	l := &Locator{remote: cache.NewLRUExpireCache(1)}
	target, _, _ := strings.Cut(strings.Clone("root:acme/api"), "/")
	l.remember(logicalcluster.NewPath(target), &tree.Cluster{})
	if kept := l.remote.Keys()[0].(logicalcluster.Path).String(); kept != target || unsafe.StringData(kept) == unsafe.StringData(target) {
		t.Errorf("the key %q is not a copy of %q", kept, target)
	}
}
