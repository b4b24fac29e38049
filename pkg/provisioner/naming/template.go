package naming

import (
	"fmt"
	"regexp"
	"strings"
)

// Owner is the user whom an Environment belongs to. The name tells owners apart.
type Owner struct {
	Name string `json:"name"`
	UID  string `json:"uid,omitempty"`
}

// Template is text with the placeholders <username>, <userid> and <workspaceID>, in any letter case.
type Template string

const (
	username    = "<username>"
	userID      = "<userid>"
	workspaceID = "<workspaceid>"
)

var placeholder = regexp.MustCompile(`<[^<>]*>`)

// Validate refuses an unknown placeholder.
func (t Template) Validate() error {
	for _, found := range placeholder.FindAllString(string(t), -1) {
		if name := strings.ToLower(found); name != username && name != userID && name != workspaceID {
			return fmt.Errorf("%s is no placeholder; use <username>, <userid> or <workspaceID>", found)
		}
	}
	return nil
}

func (t Template) has(name string) bool { return strings.Contains(strings.ToLower(string(t)), name) }

// PerEnvironment reports whether the result differs between Environments of one owner.
func (t Template) PerEnvironment() bool { return t.has(workspaceID) }

// PerUser reports whether the result depends on the owner.
func (t Template) PerUser() bool { return t.has(username) || t.has(userID) }

// Identifies reports whether the result holds something of the owner's. Not every user has a UID.
func (t Template) Identifies(owner Owner) bool {
	return t.has(username) || t.has(userID) && owner.UID != ""
}

// Expand fills the placeholders in one pass, so one that is part of a user's name stays text.
func (t Template) Expand(owner Owner, canonicalID string) string {
	values := map[string]string{username: owner.Name, userID: owner.UID, workspaceID: canonicalID}
	return placeholder.ReplaceAllStringFunc(string(t), func(found string) string { return values[strings.ToLower(found)] })
}
