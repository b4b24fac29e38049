package kubeconfig

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"k8s.io/apimachinery/pkg/util/wait"
)

const lockTimeout = 5 * time.Second

// lock takes the lock that kubectl takes, a file beside the kubeconfig.
func lock(ctx context.Context, filename string) (unlock func(), err error) {
	name := filename + ".lock"
	err = wait.PollUntilContextTimeout(ctx, 10*time.Millisecond, lockTimeout, true, func(context.Context) (bool, error) {
		file, err := os.OpenFile(name, os.O_CREATE|os.O_EXCL, 0o600)
		if errors.Is(err, fs.ErrExist) {
			return false, nil
		}
		if err != nil {
			return false, err
		}
		return true, file.Close()
	})
	if wait.Interrupted(err) {
		return nil, fmt.Errorf("%s is locked; if no other program is changing it, remove %s", filename, name)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot lock %s: %w", filename, err)
	}
	return func() { _ = os.Remove(name) }, nil
}

// replace gives an existing file new content, such that a reader or a crash sees
// the old or the new. Symbolic links to it, its mode and its owner stay.
func replace(filename string, content []byte) error {
	filename, err := filepath.EvalSymlinks(filename)
	if err != nil {
		return err
	}
	info, err := os.Stat(filename)
	if err != nil {
		return err
	}
	// Renaming needs only the directory's permission, and would get around the file's.
	if info.Mode().Perm()&0o222 == 0 || !info.Mode().IsRegular() {
		return errors.New("it is read-only; make it writable, or put a writable file first in KUBECONFIG")
	}

	temp, err := os.CreateTemp(filepath.Dir(filename), "."+filepath.Base(filename)+"-*")
	if err != nil {
		return err
	}
	defer func() { _ = os.Remove(temp.Name()) }()
	_, err = temp.Write(content)
	keepOwner(temp, info)
	if err := errors.Join(err, temp.Chmod(info.Mode().Perm()), temp.Sync(), temp.Close()); err != nil {
		return err
	}
	err = os.Rename(temp.Name(), filename)
	if errors.Is(err, syscall.EBUSY) {
		// A file that is mounted into a container by itself can only be written in place.
		return os.WriteFile(filename, content, info.Mode().Perm())
	}
	return err
}
