// Package rootdir is the directory in which a server keeps its keys, tokens and embedded etcd.
// One process holds it at a time.
package rootdir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"
)

const lockFile = "lock"

// Dir is a root directory that this process holds.
type Dir struct {
	path string
	lock *flock.Flock
}

// Open makes the directory if need be and locks it. The lock ends with Close or with the
// process, however that exits, so none is ever left to remove by hand.
func Open(path string) (*Dir, error) {
	if path == "" {
		return nil, errors.New("--root-directory must not be empty")
	}
	abs, err := filepath.Abs(path)
	if err != nil {
		return nil, unwritable(path, err)
	}
	if err := os.MkdirAll(abs, 0o700); err != nil {
		return nil, unwritable(abs, err)
	}
	d := &Dir{path: abs, lock: flock.New(filepath.Join(abs, lockFile), flock.SetFlag(os.O_CREATE|os.O_RDWR))}
	locked, err := d.lock.TryLock()
	if err != nil {
		return nil, unwritable(abs, err)
	}
	if !locked {
		return nil, fmt.Errorf("root directory %s is in use by another server; stop that one, or choose another --root-directory", abs)
	}
	// A lock file left by an earlier run can be writable in a directory that no longer is.
	probe := d.Path(".probe")
	if err := os.WriteFile(probe, nil, 0o600); err != nil {
		d.Close()
		return nil, unwritable(abs, err)
	}
	if err := os.Remove(probe); err != nil {
		d.Close()
		return nil, unwritable(abs, err)
	}
	return d, nil
}

func unwritable(path string, err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	return fmt.Errorf("cannot write to root directory %s: %w; choose another --root-directory", path, err)
}

// Path returns the absolute path of elem inside the directory.
func (d *Dir) Path(elem ...string) string {
	return filepath.Join(append([]string{d.path}, elem...)...)
}

// WriteFile replaces the named file, for its owner's eyes only. After a crash the file has either
// its old content or the new. Missing directories in name are made.
func (d *Dir) WriteFile(name string, data []byte) error {
	path := d.Path(name)
	if err := d.replace(path, data); err != nil {
		return fmt.Errorf("cannot write %s: %w", path, err)
	}
	return nil
}

func (d *Dir) replace(path string, data []byte) error {
	parent := filepath.Dir(path)
	if err := os.MkdirAll(parent, 0o700); err != nil {
		return err
	}
	temp, err := os.CreateTemp(parent, "."+filepath.Base(path)+".*")
	if err != nil {
		return err
	}
	_, err = temp.Write(data)
	if err == nil {
		err = syncAndClose(temp)
	}
	if err == nil {
		err = os.Rename(temp.Name(), path)
	}
	if err != nil {
		_ = temp.Close()
		_ = os.Remove(temp.Name())
		return err
	}
	// A name is durable once its directory is, and that goes for new directories too.
	for dir := parent; ; dir = filepath.Dir(dir) {
		f, err := os.Open(dir)
		if err != nil {
			return err
		}
		if err := syncAndClose(f); err != nil || len(dir) <= len(d.path) {
			return err
		}
	}
}

func syncAndClose(f *os.File) error {
	if err := f.Sync(); err != nil {
		_ = f.Close()
		return err
	}
	return f.Close()
}

// Close lets another process open the directory.
func (d *Dir) Close() {
	// Should this fail, the lock still ends with the process.
	_ = d.lock.Close()
}
