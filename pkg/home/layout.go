// Package home gives each user a workspace of their own, on first use. Homes are
// ordinary workspaces, spread over buckets that nobody administers.
package home

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"regexp"
	"strings"

	"github.com/kcp-dev/logicalcluster/v3"

	"arbor.dev/arbor/pkg/registry/tenancy"
	"arbor.dev/arbor/pkg/tree"
)

const (
	letters = 26

	// A mended name is a stem, a hyphen and these bytes of the hash, in hex.
	suffixBytes = 8
	maxStem     = 63 - 1 - 2*suffixBytes
)

var (
	notInLabel = regexp.MustCompile(`[^a-z0-9]+`)
	mendedForm = regexp.MustCompile(fmt.Sprintf(`-[0-9a-f]{%d}$`, 2*suffixBytes))
)

// Layout says where homes are. Its functions are part of the stored format: a
// change to any of them would lose every existing home.
type Layout struct {
	// Prefix is the path above the buckets: root, or a child of root.
	Prefix string
	// Levels is the number of buckets above a home, and Size the letters in the name of each.
	Levels, Size int
}

// String is the flags that give this layout.
func (l Layout) String() string {
	return fmt.Sprintf("--%s=%s --%s=%d --%s=%d", flagPrefix, l.Prefix, flagLevels, l.Levels, flagSize, l.Size)
}

// PathOf returns the path of a user's home.
func (l Layout) PathOf(username string) logicalcluster.Path {
	sum := sha256.Sum256([]byte(username))
	draw := binary.BigEndian.Uint64(sum[:])
	path := []byte(l.Prefix)
	for range l.Levels {
		path = append(path, ':')
		for range l.Size {
			path = append(path, 'a'+byte(draw%letters))
			draw /= letters
		}
	}
	return logicalcluster.NewPath(string(path) + ":" + nameOf(username, sum))
}

// nameOf keeps a user's name if it can be a workspace's. One that looks mended is
// mended too, so that nobody gets another's home by choosing their own name.
func nameOf(username string, sum [sha256.Size]byte) string {
	if len(tenancy.ValidateWorkspaceName(username, false)) == 0 && !mendedForm.MatchString(username) {
		return username
	}
	stem := strings.Trim(notInLabel.ReplaceAllString(strings.ToLower(username), "-"), "-")
	if stem = strings.TrimRight(stem[:min(len(stem), maxStem)], "-"); stem == "" {
		stem = "user"
	}
	// The buckets come from the hash's other end, and so add to its strength.
	return stem + "-" + hex.EncodeToString(sum[len(sum)-suffixBytes:])
}

// depth is that of every home.
func (l Layout) depth() int { return tree.Depth(logicalcluster.NewPath(l.Prefix)) + l.Levels + 1 }

// reserves reports whether a path is set aside for the prefix, a bucket or a home.
func (l Layout) reserves(path logicalcluster.Path) bool {
	if tree.Depth(path) > l.depth() {
		return false
	}
	below, ok := strings.CutPrefix(path.String(), l.Prefix+":")
	if l.Prefix != tree.Root.String() {
		return ok || path.String() == l.Prefix
	}
	first, _, _ := strings.Cut(below, ":")
	return ok && len(first) == l.Size && !strings.ContainsFunc(first, func(r rune) bool { return r < 'a' || r > 'z' })
}

// HomeOf reports whether a path is in the part of the tree that is kept for
// homes, and returns the home that it is in, if it is deep enough for one.
func (l Layout) HomeOf(path logicalcluster.Path) (home logicalcluster.Path, reserved bool) {
	for home = path; tree.Depth(home) > l.depth(); {
		home, _ = home.Split()
	}
	if !l.reserves(home) {
		return logicalcluster.None, false
	}
	if tree.Depth(home) < l.depth() {
		return logicalcluster.None, true
	}
	return home, true
}
