// Package naming turns what people are called into names that Kubernetes accepts. It does no I/O.
package naming

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"regexp"
	"strconv"
	"strings"

	"k8s.io/apimachinery/pkg/util/validation"
)

const (
	// SuffixLength is the number of random characters that end a mended namespace.
	SuffixLength = 6

	// maxIDStem leaves a canonical ID within the 53 characters of a Helm release's name.
	maxIDStem = 40
	idDigits  = 7

	reservedPrefix = "kube-"
)

var notInLabel = regexp.MustCompile(`[^a-z0-9]+`)

// reduce returns what is left of text as a DNS label of at most limit characters, which may be nothing.
func reduce(text string, limit int) string {
	label := strings.Trim(notInLabel.ReplaceAllString(strings.ToLower(text), "-"), "-")
	return strings.TrimRight(label[:min(len(label), limit)], "-")
}

// Digest is a label value that stands for the parts, and for no other list of parts.
func Digest(parts ...string) string {
	hash := sha256.New()
	for _, part := range parts {
		hash.Write([]byte(strconv.Itoa(len(part)) + ":" + part))
	}
	return hex.EncodeToString(hash.Sum(nil)[:20])
}

// CanonicalID is an Environment's name on the compute cluster: a valid Service and release
// name for any user. If it is taken, the next attempt gives another.
func CanonicalID(username, environmentUID string, attempt int) string {
	stem := cmp.Or(reduce(username, maxIDStem), "user")
	if stem[0] < 'a' {
		// A Service's name starts with a letter.
		stem = reduce("u-"+stem, maxIDStem)
	}
	return stem + "-" + Digest(environmentUID, strconv.Itoa(attempt))[:idDigits]
}

// LabelValue returns text if that is a valid label value, and else one that recalls it.
// It is for people: select on a Digest where two texts must never meet.
func LabelValue(text string) string {
	if len(validation.IsValidLabelValue(text)) == 0 {
		return text
	}
	const digits = 8
	return strings.TrimPrefix(reduce(text, validation.LabelValueMaxLength-digits-1)+"-"+Digest(text)[:digits], "-")
}

// ValidNamespace reports whether name needs no mending.
func ValidNamespace(name string, limit int) bool {
	return len(name) <= limit && len(validation.IsDNS1123Label(name)) == 0 && !strings.HasPrefix(name, reservedPrefix)
}

// MendNamespace returns a valid namespace that recalls name and ends in suffix.
func MendNamespace(name string, limit int, suffix string) string {
	room := limit - len(suffix) - 1
	stem := cmp.Or(reduce(name, room), "ns")
	if strings.HasPrefix(stem+"-", reservedPrefix) {
		stem = reduce("ns-"+stem, room)
	}
	return stem + "-" + suffix
}
