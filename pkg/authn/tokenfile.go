package authn

import (
	"context"
	"crypto/sha256"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strings"
	"unicode"

	textunicode "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
	"k8s.io/apiserver/pkg/authentication/authenticator"
	"k8s.io/apiserver/pkg/authentication/user"
)

const (
	maxTokenFileBytes = 64 << 20
	tokenLineForm     = `token,user,uid,"group1,group2"`
)

// staticTokens finds users by the hash of their token, so that the time a lookup takes says
// nothing about how much of a guess was right.
type staticTokens map[[sha256.Size]byte]*user.DefaultInfo

func (s staticTokens) AuthenticateToken(_ context.Context, token string) (*authenticator.Response, bool, error) {
	info, ok := s[sha256.Sum256([]byte(token))]
	if !ok {
		return nil, false, nil
	}
	return &authenticator.Response{User: info}, true, nil
}

func loadTokenFile(path string) (staticTokens, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("cannot read --token-auth-file: %w", err)
	}
	defer func() { _ = file.Close() }()
	data, err := io.ReadAll(io.LimitReader(file, maxTokenFileBytes+1))
	if err != nil {
		return nil, fmt.Errorf("cannot read --token-auth-file: %w", err)
	}
	if len(data) > maxTokenFileBytes {
		return nil, fmt.Errorf("--token-auth-file %s is over the limit of %d MiB", path, maxTokenFileBytes>>20)
	}
	tokens, err := parseTokenFile(data)
	if err != nil {
		return nil, fmt.Errorf("--token-auth-file %s, %w", path, err)
	}
	return tokens, nil
}

// parseTokenFile reads kube-apiserver's format as editors and spreadsheets save it. An error
// quotes nothing from the file: on a malformed line any field may be the token.
func parseTokenFile(data []byte) (staticTokens, error) {
	text, _, err := transform.String(textunicode.BOMOverride(textunicode.UTF8.NewDecoder()), string(data))
	if err != nil {
		return nil, err
	}
	tokens := staticTokens{}
	firstUse := map[[sha256.Size]byte]int{}
	for i, line := range strings.Split(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text), "\n") {
		token, info, err := parseTokenLine(line)
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", i+1, err)
		}
		if info == nil {
			continue
		}
		hash := sha256.Sum256([]byte(token))
		if first, used := firstUse[hash]; used {
			return nil, fmt.Errorf("line %d: the token is already used on line %d; give each line its own", i+1, first)
		}
		tokens[hash], firstUse[hash] = info, i+1
	}
	return tokens, nil
}

var (
	spaceAfterQuote = regexp.MustCompile(`"[\s\p{Zs}]+,`)
	// headerRow must not become a user whose token is "token".
	headerRow = regexp.MustCompile(`(?i)^tokens?,(users?|user[ _-]?name|name)$`)
)

// parseTokenLine returns no user for a blank line, a comment or a row of column names.
func parseTokenLine(line string) (string, *user.DefaultInfo, error) {
	line = trim(line)
	if line == "" || line[0] == '#' {
		return "", nil, nil
	}
	if strings.ContainsAny(line, "\x00\ufffd") {
		return "", nil, errors.New("the text is neither UTF-8 nor UTF-16 with a byte-order mark; save the file as UTF-8")
	}
	reader := csv.NewReader(strings.NewReader(spaceAfterQuote.ReplaceAllString(line, `",`)))
	reader.TrimLeadingSpace = true
	fields, err := reader.Read()
	if err != nil {
		return "", nil, errors.New("a double quote is unmatched or out of place; write " + tokenLineForm)
	}
	for i := range fields {
		fields[i] = trim(fields[i])
	}
	switch {
	case strings.Join(fields, "") == "":
		return "", nil, nil
	case len(fields) < 3 || strings.Count(fields[0], ";") > 1 || strings.Count(fields[0], "|") > 1:
		return "", nil, errors.New("a line needs at least three fields, separated by commas; write " + tokenLineForm)
	case headerRow.MatchString(fields[0] + "," + fields[1]):
		return "", nil, nil
	case fields[0] == "":
		return "", nil, errors.New("the token is empty; write " + tokenLineForm)
	case strings.ContainsFunc(fields[0], func(r rune) bool { return r <= ' ' || r > '~' }):
		return "", nil, errors.New("the token may have only visible ASCII characters, without spaces")
	case fields[1] == "":
		return "", nil, errors.New("the user name is empty; write " + tokenLineForm)
	case len(fields) > 4 && strings.Join(fields[4:], "") != "":
		return "", nil, errors.New("a line has at most four fields, so several groups need double quotes around them; write " + tokenLineForm)
	}
	info := &user.DefaultInfo{Name: fields[1], UID: fields[2]}
	if len(fields) > 3 {
		for group := range strings.SplitSeq(fields[3], ",") {
			if group = trim(group); group != "" {
				info.Groups = append(info.Groups, group)
			}
		}
		info.Groups = slices.Clip(info.Groups)
	}
	return fields[0], info, nil
}

// trim also removes what pasting and joining files leave unseen: zero-width spaces, byte-order
// marks and DOS's end-of-file character.
func trim(s string) string {
	return strings.TrimFunc(s, func(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) || r == '\x1a' })
}
