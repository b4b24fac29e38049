package main

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path"
	"slices"
)

// logBlock is a multiple of the sector size, by which etcd tells the end of its log from a torn write.
const logBlock = 4096

// pack writes the files of a root directory, and the extra ones, to a compressed tar file.
func pack(root, target string, extra map[string]string) error {
	files := map[string][]byte{}
	for name, text := range extra {
		files[name] = []byte(text)
	}
	err := fs.WalkDir(os.DirFS(root), ".", func(name string, entry fs.DirEntry, err error) error {
		// Certificates would expire. A server makes them again from its keys.
		if ext := path.Ext(name); err != nil || entry.IsDir() || name == "lock" || ext == ".crt" || ext == ".kubeconfig" || ext == ".tmp" {
			return err
		}
		data, err := fs.ReadFile(os.DirFS(root), name)
		if path.Ext(name) == ".wal" {
			// The rest was allocated ahead, and never written.
			used := len(bytes.TrimRight(data, "\x00"))
			data = data[:min(len(data), (used/logBlock+2)*logBlock)]
		}
		files[name] = data
		return err
	})
	if err != nil {
		return err
	}

	var packed bytes.Buffer
	zipped, err := gzip.NewWriterLevel(&packed, gzip.BestCompression)
	if err != nil {
		return err
	}
	out := tar.NewWriter(zipped)
	for _, name := range slices.Sorted(maps.Keys(files)) {
		if err := out.WriteHeader(&tar.Header{Name: name, Mode: 0o600, Size: int64(len(files[name]))}); err != nil {
			return err
		}
		if _, err := out.Write(files[name]); err != nil {
			return err
		}
	}
	if err := errors.Join(out.Close(), zipped.Close()); err != nil {
		return err
	}
	return os.WriteFile(target, packed.Bytes(), 0o644)
}
