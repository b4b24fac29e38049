// Package launch runs the real programs that the end-to-end tests and the benchmark drive: Arbor, etcd and
// kube-apiserver. Each listens on loopback only and, on Linux, dies with the process that launched it.
//
// The package reports errors and knows nothing of testing.T. Tests use package framework, which is built on it.
package launch

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// binDirVariable names a directory that is searched for programs before the checkout's bin.
const binDirVariable = "ARBOR_BIN_DIR"

// Checkout returns the top directory of the source tree that the working directory is in.
func Checkout() (string, error) {
	dir, err := os.Getwd()
	if err != nil {
		return "", err
	}
	for {
		if _, err := os.Stat(filepath.Join(dir, "test", "framework", "launch")); err == nil {
			return dir, nil
		}
		parent := filepath.Dir(dir)
		if parent == dir {
			return "", errors.New("the working directory is not inside an Arbor checkout")
		}
		dir = parent
	}
}

// BinDirs returns the directories that hold programs, in the order in which they are searched.
func BinDirs() ([]string, error) {
	checkout, err := Checkout()
	if err != nil {
		return nil, err
	}
	dirs := []string{filepath.Join(checkout, "bin")}
	private := os.Getenv(binDirVariable)
	if private == "" {
		return dirs, nil
	}
	if !filepath.IsAbs(private) {
		private = filepath.Join(checkout, private)
	}
	// A mistyped directory must not quietly test some other build.
	if _, err := os.Stat(private); err != nil {
		return nil, fmt.Errorf("%s: %w", binDirVariable, err)
	}
	return append([]string{private}, dirs...), nil
}

// Find returns the path of a program. PATH is never searched: results must not depend on what a machine has installed.
func Find(program string) (string, error) {
	dirs, err := BinDirs()
	if err != nil {
		return "", err
	}
	for _, dir := range dirs {
		path := filepath.Join(dir, program)
		if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() {
			return path, nil
		}
	}
	return "", fmt.Errorf("program %s is not in %s; build it with `make build tools`", program, strings.Join(dirs, " or "))
}
