package rootdir

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantMode(t *testing.T, path string, want fs.FileMode) {
	t.Helper()
	info, err := os.Stat(path)
	must(t, err)
	if got := info.Mode().Perm(); got != want {
		t.Errorf("%s has mode %o, want %o", path, got, want)
	}
}

func TestOneHolderAtATime(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "root")
	first, err := Open(path)
	must(t, err)
	wantMode(t, path, 0o700)

	link := filepath.Join(t.TempDir(), "link")
	must(t, os.Symlink(path, link))
	for _, name := range []string{path, link} {
		if _, err := Open(name); err == nil || !strings.Contains(err.Error(), name+" is in use") {
			t.Errorf("second Open(%s): %v", name, err)
		}
	}

	first.Close()
	second, err := Open(path)
	must(t, err)
	second.Close()
}

func TestUnwritableDirectory(t *testing.T) {
	file := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(file, nil, 0o600))
	for _, path := range []string{file, filepath.Join(file, "below")} {
		_, err := Open(path)
		want := "cannot write to root directory " + path + ": not a directory; choose another --root-directory"
		if err == nil || err.Error() != want {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestPathIsAbsolute(t *testing.T) {
	base := t.TempDir()
	t.Chdir(base)
	dir, err := Open(".arbor")
	must(t, err)
	defer dir.Close()
	if got, want := dir.Path("a", "b"), filepath.Join(base, ".arbor", "a", "b"); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestWriteFileReplacesAndLeavesNothingElse(t *testing.T) {
	dir, err := Open(t.TempDir())
	must(t, err)
	defer dir.Close()
	must(t, dir.WriteFile("keys/a", []byte("old and long")))
	must(t, os.Chmod(dir.Path("keys", "a"), 0o644))
	must(t, dir.WriteFile("keys/a", []byte("new")))
	if data, err := os.ReadFile(dir.Path("keys", "a")); err != nil || string(data) != "new" {
		t.Errorf("read %q, error %v", data, err)
	}
	wantMode(t, dir.Path("keys", "a"), 0o600)
	wantMode(t, dir.Path("keys"), 0o700)

	if err := dir.WriteFile("keys", nil); err == nil || !strings.Contains(err.Error(), dir.Path("keys")) {
		t.Errorf("writing over a directory: %v", err)
	}
	for _, pattern := range []string{".*", "keys/.*"} {
		if left, _ := filepath.Glob(dir.Path(pattern)); len(left) > 0 {
			t.Errorf("left behind: %v", left)
		}
	}
}
