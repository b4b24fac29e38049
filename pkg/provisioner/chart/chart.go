// Package chart is the Helm chart of an Environment, embedded, with its values as Go types.
package chart

import (
	"embed"
	"io/fs"
	"runtime/debug"
	"strings"

	"helm.sh/helm/v4/pkg/chart/loader/archive"
	helmchart "helm.sh/helm/v4/pkg/chart/v2"
	"helm.sh/helm/v4/pkg/chart/v2/loader"
)

const directory = "environment"

//go:embed all:environment
var files embed.FS

// Load returns the chart, with the version of the program that holds it.
func Load() (*helmchart.Chart, error) {
	var buffered []*archive.BufferedFile
	err := fs.WalkDir(files, directory, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		data, err := files.ReadFile(path)
		buffered = append(buffered, &archive.BufferedFile{Name: strings.TrimPrefix(path, directory+"/"), Data: data})
		return err
	})
	if err != nil {
		return nil, err
	}
	chart, err := loader.LoadFiles(buffered)
	if err != nil {
		return nil, err
	}
	chart.Metadata.Version, chart.Metadata.AppVersion = Version(), Version()
	return chart, nil
}

// Version is the program's, as Go recorded it at build time.
func Version() string {
	if build, ok := debug.ReadBuildInfo(); ok && strings.HasPrefix(build.Main.Version, "v") {
		return build.Main.Version[1:]
	}
	return "0.0.0-devel"
}
