package command

import (
	"os"
	"path"
	"regexp"
	"slices"
	"testing"

	"github.com/spf13/pflag"
)

func TestDocsListExactlyTheFlagsOfStart(t *testing.T) {
	page, err := os.ReadFile("../../docs/flags.md")
	if err != nil {
		t.Fatal(err)
	}
	var patterns, flags []string
	for _, match := range regexp.MustCompile("`--?([a-z][a-z0-9-]*\\*?)`").FindAllSubmatch(page, -1) {
		patterns = append(patterns, string(match[1]))
	}
	newStart().Flags().VisitAll(func(f *pflag.Flag) { flags = append(flags, f.Name) })
	matches := func(pattern, flag string) bool {
		ok, _ := path.Match(pattern, flag)
		return ok
	}
	for _, flag := range flags {
		if !slices.ContainsFunc(patterns, func(pattern string) bool { return matches(pattern, flag) }) {
			t.Errorf("--%s is not in the docs", flag)
		}
	}
	for _, pattern := range patterns {
		// -name stands for a battery.
		if pattern != "name" && !slices.ContainsFunc(flags, func(flag string) bool { return matches(pattern, flag) }) {
			t.Errorf("the docs have --%s, which is no flag", pattern)
		}
	}
}
