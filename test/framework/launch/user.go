package launch

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"encoding/csv"
	"encoding/hex"
	"os"
	"strings"

	"k8s.io/client-go/rest"
)

// User is an identity in a server's token file.
type User struct {
	Name   string
	Groups []string
	// Token is the user's bearer token. If it is empty, one is derived from the name.
	Token string
}

// BearerToken returns the token that authenticates the user. The zero User has none.
func (u User) BearerToken() string {
	if u.Token != "" || u.Name == "" {
		return u.Token
	}
	sum := sha256.Sum256([]byte(runSecret + u.Name))
	return hex.EncodeToString(sum[:16])
}

// runSecret keeps other users of the machine from working out the tokens.
var runSecret = rand.Text()

func writeTokenFile(path string, users []User) error {
	records := make([][]string, len(users))
	for i, user := range users {
		records[i] = []string{user.BearerToken(), user.Name, "uid-" + user.Name}
		if len(user.Groups) > 0 {
			records[i] = append(records[i], strings.Join(user.Groups, ","))
		}
	}
	var file bytes.Buffer
	if err := csv.NewWriter(&file).WriteAll(records); err != nil {
		return err
	}
	return os.WriteFile(path, file.Bytes(), 0o600)
}

func clientConfig(url string, ca []byte, token string) *rest.Config {
	return &rest.Config{
		Host:            url,
		BearerToken:     token,
		TLSClientConfig: rest.TLSClientConfig{CAData: ca},
		QPS:             -1,
		WarningHandler:  rest.NoWarnings{},
	}
}
