package archive

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// File is a verified archive on disk.
type File struct {
	*Reader
	file *os.File
}

// Open opens and verifies the archive at path. Its errors speak of the archive as "it".
func Open(path string, kind Kind) (*File, error) {
	// Before the open, which would wait on a pipe.
	info, err := os.Stat(path)
	if err != nil {
		return nil, withoutPath(err)
	}
	if !info.Mode().IsRegular() {
		return nil, errors.New("it is not a regular file")
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, withoutPath(err)
	}
	reader, err := NewReader(file, info.Size(), kind)
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return &File{Reader: reader, file: file}, nil
}

// Close releases the file.
func (f *File) Close() {
	_ = f.file.Close() // Nothing was written.
}

// Save makes path, for its owner's eyes only, from what write puts into a temporary file. If
// write fails, path stays as it was. Save replaces nothing but an archive of the same kind.
func Save(path string, kind Kind, write func(temporary *os.File) error) error {
	if err := checkReplaceable(path, kind); err != nil {
		return err
	}
	file, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+".*")
	if err != nil {
		return fmt.Errorf("cannot write %s: %w", path, withoutPath(err))
	}
	defer func() { _, _ = file.Close(), os.Remove(file.Name()) }()
	if err := write(file); err != nil {
		return err
	}
	if err := errors.Join(file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := os.Rename(file.Name(), path); err != nil {
		return err
	}
	// Not every system can sync a directory, and the file's own content is safe by now.
	if dir, err := os.Open(filepath.Dir(path)); err == nil {
		_, _ = dir.Sync(), dir.Close()
	}
	return nil
}

func checkReplaceable(path string, kind Kind) error {
	if path == "" || path == "-" {
		return fmt.Errorf("name a file for the %s; it is not written to standard output", kind)
	}
	info, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) || (err == nil && info.Mode().IsRegular() && info.Size() == 0) {
		return nil
	} else if err != nil {
		return fmt.Errorf("cannot write %s: %w", path, withoutPath(err))
	}
	if info.Mode().IsRegular() {
		if file, err := os.Open(path); err == nil {
			_, err = readFirstLine(file, kind)
			if _ = file.Close(); err == nil {
				return nil
			}
		}
	}
	return fmt.Errorf("%s exists and is no Arbor %s; choose another file", path, kind)
}

func withoutPath(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return pathErr.Err
	}
	return err
}
