package kubeconfig

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/kcp-dev/logicalcluster/v3"
)

const sample = `apiVersion: v1
kind: Config
current-context: work
clusters:
- name: arbor
  cluster: {server: "https://arbor.example/clusters/root", certificate-authority: ca.crt}
contexts:
- name: work
  context: {cluster: arbor, user: jo, namespace: apps}
users:
- name: jo
  user: {token: secret}
`

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func write(t *testing.T, content string) string {
	t.Helper()
	name := filepath.Join(t.TempDir(), "config")
	must(t, os.WriteFile(name, []byte(content), 0o600))
	return name
}

func read(t *testing.T, name string) string {
	t.Helper()
	content, err := os.ReadFile(name)
	must(t, err)
	return string(content)
}

// saveWeb saves root:web, reached as the context "work" is, under name and makes that current.
func saveWeb(ctx context.Context, flags *Flags, name string) error {
	return flags.Update(ctx, func(edit *Edit) error {
		place, err := edit.Place("work")
		if err != nil {
			return err
		}
		if place, err = place.At(logicalcluster.NewPath("root:web")); err != nil {
			return err
		}
		edit.Use(name)
		return edit.Put(name, place)
	})
}

func load(t *testing.T, flags *Flags, context string) Place {
	t.Helper()
	config, err := flags.Load()
	must(t, err)
	place, err := config.Place(context)
	must(t, err)
	return place
}

func TestUpdateKeepsOtherEntries(t *testing.T) {
	for name, content := range map[string]string{
		"plain":              sample,
		"BOM and CRLF":       "\ufeff" + strings.ReplaceAll(sample, "\n", "\r\n"),
		"document separator": "---\n" + sample + "---\n",
	} {
		t.Run(name, func(t *testing.T) {
			flags := &Flags{file: write(t, content)}
			// The context takes the name of a cluster entry that another context uses.
			must(t, saveWeb(t.Context(), flags, "arbor"))
			must(t, saveWeb(t.Context(), flags, "arbor"))

			if work := load(t, flags, "work"); work.Path().String() != "root" || work.context.Namespace != "apps" {
				t.Errorf("the old context became %+v", work)
			}
			if web := load(t, flags, "arbor"); web.Path().String() != "root:web" || web.context.Namespace != "" || web.context.Cluster != "arbor-2" {
				t.Errorf("the new context is %+v", web)
			}
			if got := read(t, flags.file); strings.Count(got, "certificate-authority: ca.crt\n") != 2 || !strings.Contains(got, "token: secret") {
				t.Errorf("relative paths or the user did not survive:\n%s", got)
			}
		})
	}
}

func TestUpdateWritesOnlyTheFirstFile(t *testing.T) {
	first, second := write(t, ""), write(t, sample)
	t.Setenv("KUBECONFIG", strings.Join([]string{first + "-missing", first, second}, string(os.PathListSeparator)))
	flags := &Flags{}
	must(t, saveWeb(t.Context(), flags, "work"))

	if read(t, second) != sample || strings.Contains(read(t, first), "secret") {
		t.Error("the second file changed, or its credentials were copied")
	}
	web := load(t, flags, "work")
	if web.Path().String() != "root:web" || web.context.Namespace != "" {
		t.Errorf("the first file does not win: %+v", web)
	}
	if want := filepath.Join(filepath.Dir(second), "ca.crt"); web.cluster.CertificateAuthority != want {
		t.Errorf("the CA is %s, want %s", web.cluster.CertificateAuthority, want)
	}
}

func TestUpdateKeepsLinkAndMode(t *testing.T) {
	target := write(t, sample)
	must(t, os.Chmod(target, 0o640))
	link := filepath.Join(t.TempDir(), "link")
	must(t, os.Symlink(target, link))
	must(t, saveWeb(t.Context(), &Flags{file: link}, "web"))

	info, err := os.Stat(target)
	must(t, err)
	if info.Mode().Perm() != 0o640 || !strings.Contains(read(t, target), "root:web") {
		t.Errorf("the link's target has mode %v and content\n%s", info.Mode(), read(t, target))
	}
}

func TestConcurrentUpdatesAllLand(t *testing.T) {
	flags := &Flags{file: write(t, sample)}
	errs := make([]error, 8)
	var running sync.WaitGroup
	for i := range errs {
		running.Go(func() { errs[i] = saveWeb(t.Context(), flags, fmt.Sprint("web", i)) })
	}
	running.Wait()
	must(t, errors.Join(errs...))
	config, err := flags.Load()
	must(t, err)
	if got := config.Contexts(); len(got) != 1+len(errs) {
		t.Errorf("contexts: %q", got)
	}
}

func TestRefusedUpdateChangesNothing(t *testing.T) {
	for _, tc := range []struct {
		want    string
		content string
		mode    os.FileMode
	}{
		{"second YAML document", sample + "---\n" + sample, 0o600},
		{"read-only", sample, 0o400},
		{"cannot read", sample + "\t", 0o600},
		{`no context "work"`, "kind: Config\n", 0o600},
	} {
		file := write(t, tc.content)
		must(t, os.Chmod(file, tc.mode))
		err := saveWeb(t.Context(), &Flags{file: file}, "web")
		if err == nil || !strings.Contains(err.Error(), tc.want) {
			t.Errorf("got %v, want %q", err, tc.want)
		}
		left, err := os.ReadDir(filepath.Dir(file))
		must(t, err)
		if read(t, file) != tc.content || len(left) != 1 {
			t.Errorf("%s: the file changed, or others were left: %v", tc.want, left)
		}
	}
}

func TestUpdateRespectsKubectlsLock(t *testing.T) {
	file := write(t, sample)
	must(t, os.WriteFile(file+".lock", nil, 0o600))
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := saveWeb(ctx, &Flags{file: file}, "web"); err == nil || !strings.Contains(err.Error(), "remove "+file+".lock") {
		t.Errorf("got %v", err)
	}
	if _, err := os.Stat(file + ".lock"); err != nil || read(t, file) != sample {
		t.Errorf("the lock was broken: %v", err)
	}
}
