package authn

import (
	"crypto/sha256"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/text/encoding/unicode"

	"arbor.dev/arbor/pkg/authn/authntest"
)

const cleanTokenFile = "s3cret-1,zoë,1,\"dev,on call\"\ns3cret-2,bob,2\n"

func utf16(t *testing.T, order unicode.Endianness, bom unicode.BOMPolicy) string {
	text, err := unicode.UTF16(order, bom).NewEncoder().String(strings.ReplaceAll(cleanTokenFile, "\n", "\r\n"))
	must(t, err)
	return text
}

func TestTokenFileAsPeopleSaveIt(t *testing.T) {
	want := staticTokens{
		sha256.Sum256([]byte("s3cret-1")): {Name: "zoë", UID: "1", Groups: []string{"dev", "on call"}},
		sha256.Sum256([]byte("s3cret-2")): {Name: "bob", UID: "2"},
	}
	for name, content := range map[string]string{
		"clean":             cleanTokenFile,
		"Notepad":           "\ufeff" + strings.ReplaceAll(cleanTokenFile, "\n", "\r\n\r\n"),
		"PowerShell":        utf16(t, unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE":          utf16(t, unicode.BigEndian, unicode.UseBOM),
		"CR":                strings.ReplaceAll(cleanTokenFile, "\n", "\r"),
		"no last newline":   strings.TrimSpace(cleanTokenFile),
		"joined files":      "\ufeff" + strings.ReplaceAll(cleanTokenFile, "\n", "\n\ufeff") + "\x1a",
		"stray spaces":      " s3cret-1 , zoë\u00a0,\t1 , \"dev , on call,\" \n \t\n\"s3cret-2\" ,bob ,2 ",
		"spreadsheet":       "Token,User Name,UID,Groups\ns3cret-1,zoë,1,\"dev,on call\",\n,,,,\ns3cret-2,bob,2,,\n",
		"commented-out row": "# people\n#s3cret-3,eve,3\n" + cleanTokenFile,
	} {
		got, err := parseTokenFile([]byte(content))
		if diff := cmp.Diff(want, got); err != nil || diff != "" {
			t.Errorf("%s: error %v, difference (-want +got):\n%s", name, err, diff)
		}
	}
}

func TestBadTokenLineIsNamedButNotQuoted(t *testing.T) {
	for line, want := range map[string]string{
		"s3cret":                 "three fields",
		"eve,s3cret":             "three fields",
		"s3cret;eve;3":           "separated by commas",
		"s3cret;eve;3;a,b,c":     "separated by commas",
		"s3cret\teve\t3":         "separated by commas",
		",s3cret,3":              "token is empty",
		"s3cret,,3":              "user name is empty",
		"s3cret two,eve,3":       "without spaces",
		"s3cret,eve,3,dev,ops":   "double quotes around",
		"s3cret,eve,3,\"dev,ops": "unmatched",
		"s3cret,zo\xeb,3":        "save the file as UTF-8",
		"s3cret-1,eve,3":         "already used on line 1",
		utf16(t, unicode.LittleEndian, unicode.IgnoreBOM): "save the file as UTF-8",
	} {
		path := authntest.WriteFile(t, []byte(cleanTokenFile+"\r\n"+line+"\nlast,dave,4\n"))
		_, err := loadTokenFile(path)
		wantOneLine(t, err, path, "line 4", want)
		if strings.Contains(err.Error(), "s3cret") {
			t.Errorf("the error shows the token: %v", err)
		}
	}
}
