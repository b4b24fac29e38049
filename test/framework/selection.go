package framework

import (
	"flag"
	"go/ast"
	"go/parser"
	"go/token"
	"path/filepath"
	"slices"
	"strings"
)

// leaveOutPrivateTests adds to -skip the tests that never use the shared server: its shards make no difference to them.
func leaveOutPrivateTests() error {
	paths, err := filepath.Glob("*_test.go")
	if err != nil {
		return err
	}
	var files []*ast.File
	for _, path := range paths {
		file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.SkipObjectResolution)
		if err != nil {
			return err
		}
		files = append(files, file)
	}
	flag.Parse()
	skip := "^(" + strings.Join(privateTests(files), "|") + ")$"
	if given := flag.Lookup("test.skip").Value.String(); given != "" {
		skip += "|" + given
	}
	return flag.Set("test.skip", skip)
}

// privateTests names the tests from which no chain of names leads to Shared or NewWorkspace. It knows no types, so it
// errs towards running a test.
func privateTests(files []*ast.File) (private []string) {
	const sharedServer = "the shared server"
	mentionedBy := map[string][]string{}
	note := func(name string, body ast.Node) {
		ast.Inspect(body, func(node ast.Node) bool {
			switch node := node.(type) {
			case *ast.Ident:
				mentionedBy[node.Name] = append(mentionedBy[node.Name], name)
			case *ast.SelectorExpr:
				if pkg, ok := node.X.(*ast.Ident); ok && pkg.Name == "framework" {
					if node.Sel.Name == "Shared" || node.Sel.Name == "NewWorkspace" {
						mentionedBy[sharedServer] = append(mentionedBy[sharedServer], name)
					}
					return false
				}
			}
			return true
		})
	}
	for _, file := range files {
		for _, decl := range file.Decls {
			switch decl := decl.(type) {
			case *ast.FuncDecl:
				note(decl.Name.Name, decl.Body)
				if decl.Recv == nil && strings.HasPrefix(decl.Name.Name, "Test") {
					private = append(private, decl.Name.Name)
				}
			case *ast.GenDecl:
				for _, spec := range decl.Specs {
					if value, ok := spec.(*ast.ValueSpec); ok {
						for _, name := range value.Names {
							note(name.Name, value)
						}
					}
				}
			}
		}
	}
	reached := map[string]bool{}
	for queue := []string{sharedServer}; len(queue) > 0; queue = queue[1:] {
		if !reached[queue[0]] {
			reached[queue[0]] = true
			queue = append(queue, mentionedBy[queue[0]]...)
		}
	}
	return slices.DeleteFunc(private, func(test string) bool { return reached[test] })
}
