// Command openapi-gen runs kube-openapi's generators on only the types that Arbor
// serves. The stock command takes whole packages, and core/v1 is mostly Pods.
//
// Run it in the root of the product module. Each argument is a package, for all of
// its types, or package:Type,Type for those types and what they refer to.
package main

import (
	"flag"
	"log"
	"os"
	"slices"
	"strings"

	"k8s.io/gengo/v2"
	"k8s.io/gengo/v2/generator"
	"k8s.io/gengo/v2/types"
	"k8s.io/kube-openapi/cmd/openapi-gen/args"
	"k8s.io/kube-openapi/pkg/generators"
)

// referenced are loaded and not generated: a reference gets its model name only
// if the generator has read the tags of the package that it points into.
var referenced = []string{
	"k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1",
	"k8s.io/apimachinery/pkg/api/resource",
	"k8s.io/apimachinery/pkg/apis/meta/v1",
	"k8s.io/apimachinery/pkg/runtime",
}

func main() {
	log.SetFlags(0)
	options := &args.Args{
		OutputFile:          "zz_generated.openapi.go",
		OutputModelNameFile: "zz_generated.model_name.go",
		// The linter's naming rules do not fit shapes that are fixed elsewhere.
		ReportFilename: os.DevNull,
		ReadOnlyPkgs:   slices.Clone(referenced),
	}
	flag.StringVar(&options.OutputDir, "output-dir", "", "directory for the definitions")
	flag.StringVar(&options.OutputPkg, "output-pkg", "", "import path of that directory")
	flag.Parse()
	if err := options.Validate(); err != nil {
		log.Fatal(err)
	}

	var packages []string
	for _, arg := range flag.Args() {
		pkg, _, _ := strings.Cut(arg, ":")
		packages = append(packages, pkg)
		if strings.HasPrefix(pkg, "k8s.io/") {
			options.ReadOnlyPkgs = append(options.ReadOnlyPkgs, pkg)
		}
	}
	header, err := gengo.GoBoilerplate("", gengo.StdBuildTag, gengo.StdGeneratedBy)
	if err != nil {
		log.Fatal(err)
	}
	targets := func(c *generator.Context) []generator.Target {
		wanted := reachable(c.Universe, flag.Args())
		c.Order = slices.DeleteFunc(c.Order, func(t *types.Type) bool {
			return !wanted[t] || !slices.Contains(packages, t.Name.Package)
		})
		return append(generators.GetModelNameTargets(c, options, header), generators.GetOpenAPITargets(c, options, header)...)
	}
	if err := gengo.Execute(generators.NameSystems(), generators.DefaultNameSystem(), targets, gengo.StdBuildTag, slices.Concat(packages, referenced)); err != nil {
		log.Fatal(err)
	}
}

// reachable returns the types that roots name, and all that those refer to.
func reachable(universe types.Universe, roots []string) map[*types.Type]bool {
	seen := map[*types.Type]bool{}
	var visit func(*types.Type)
	visit = func(t *types.Type) {
		if t == nil || seen[t] {
			return
		}
		seen[t] = true
		visit(t.Elem)
		visit(t.Underlying)
		for _, member := range t.Members {
			visit(member.Type)
		}
	}
	for _, root := range roots {
		pkg, names, some := strings.Cut(root, ":")
		declared := universe.Package(pkg).Types
		if !some {
			for _, t := range declared {
				visit(t)
			}
			continue
		}
		for name := range strings.SplitSeq(names, ",") {
			if declared[name] == nil {
				log.Fatalf("package %s has no type %s", pkg, name)
			}
			visit(declared[name])
		}
	}
	return seen
}
