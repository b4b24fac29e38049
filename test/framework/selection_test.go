package framework

import (
	"go/ast"
	"go/parser"
	"go/token"
	"testing"
)

func TestPrivateTestsAreThoseThatNeverReachTheSharedServer(t *testing.T) {
	file, err := parser.ParseFile(token.NewFileSet(), "", `package e2e
		func TestDirect(t *testing.T)  { framework.Shared(t) }
		func TestMethod(t *testing.T)  { fixture{}.open(t) }
		func TestTable(t *testing.T)   { cases[0](t) }
		func TestPrivate(t *testing.T) { framework.StartServer(t).NewWorkspace(t) }
		func (fixture) open(t *testing.T) { place(t) }
		func place(t *testing.T)          { framework.NewWorkspace(t) }
		var cases = []func(*testing.T){place}`, 0)
	NoError(t, err, "parse")
	WantEqual(t, "private tests", privateTests([]*ast.File{file}), []string{"TestPrivate"})
}
