package compat

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"io/fs"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

var moduleLine = regexp.MustCompile(`(?m)^module \S+`)

// Only the first release has this list. The manual offers no Go API, so no later one is recorded.
func TestGoPackageKeepsReleasedNames(t *testing.T) {
	assertKeepsReleasedLines(t, "go-api.txt", listGoAPI)
}

// listGoAPI gives what the module's root package exports. It leaves out what a caller cannot see:
// files, order, and the names of parameters and receivers.
func listGoAPI(t *testing.T, checkout fs.FS) []string {
	lines := moduleLine.FindAllString(readSource(t, checkout, "goshim/go.mod"), 1)
	names, err := fs.Glob(checkout, "goshim/*.go")
	require.NoError(t, err)
	for _, name := range names {
		if strings.HasSuffix(name, "_test.go") {
			continue
		}
		file, err := parser.ParseFile(token.NewFileSet(), name, readSource(t, checkout, name), parser.SkipObjectResolution)
		require.NoError(t, err)
		lines = append(lines, "package "+file.Name.Name)
		ast.FileExports(file)
		ast.Inspect(file, dropParameterNames)
		for _, declaration := range file.Decls {
			lines = append(lines, declarationLines(t, declaration)...)
		}
	}
	slices.Sort(lines)
	return slices.Compact(lines)
}

func dropParameterNames(node ast.Node) bool {
	if function, ok := node.(*ast.FuncType); ok {
		function.Params, function.Results = unnamed(function.Params), unnamed(function.Results)
	}
	return true
}

func unnamed(fields *ast.FieldList) *ast.FieldList {
	if fields == nil {
		return nil
	}
	bare := &ast.FieldList{}
	for _, field := range fields.List {
		for range max(1, len(field.Names)) {
			bare.List = append(bare.List, &ast.Field{Type: field.Type})
		}
	}
	return bare
}

func declarationLines(t *testing.T, declaration ast.Decl) (lines []string) {
	switch declaration := declaration.(type) {
	case *ast.FuncDecl:
		return functionLines(declaration)
	case *ast.GenDecl:
		for _, spec := range declaration.Specs {
			switch spec := spec.(type) {
			case *ast.TypeSpec:
				lines = append(lines, typeLines(t, spec)...)
			case *ast.ValueSpec:
				lines = append(lines, valueLines(declaration.Tok, spec)...)
			}
		}
	}
	return lines
}

func functionLines(function *ast.FuncDecl) []string {
	signature := function.Name.Name + strings.TrimPrefix(types.ExprString(function.Type), "func")
	if function.Recv == nil {
		return []string{"func " + signature}
	}
	receiver, isPointer := strings.CutPrefix(types.ExprString(function.Recv.List[0].Type), "*")
	if !ast.IsExported(receiver) {
		return nil
	}
	// A pointer has its value's methods too.
	lines := []string{fmt.Sprintf("method (*%s) %s", receiver, signature)}
	if !isPointer {
		lines = append(lines, fmt.Sprintf("method (%s) %s", receiver, signature))
	}
	return lines
}

func typeLines(t *testing.T, spec *ast.TypeSpec) []string {
	structure, ok := spec.Type.(*ast.StructType)
	if !ok {
		return []string{fmt.Sprintf("type %s %s", spec.Name, types.ExprString(spec.Type))}
	}
	lines := []string{fmt.Sprintf("type %s struct", spec.Name)}
	for _, field := range structure.Fields.List {
		described := types.ExprString(field.Type) + jsonTag(t, field)
		if field.Names == nil {
			lines = append(lines, fmt.Sprintf("type %s embeds %s", spec.Name, described))
		}
		for _, name := range field.Names {
			lines = append(lines, fmt.Sprintf("type %s field %s %s", spec.Name, name, described))
		}
	}
	return lines
}

func jsonTag(t *testing.T, field *ast.Field) string {
	if field.Tag == nil {
		return ""
	}
	tags, err := strconv.Unquote(field.Tag.Value)
	require.NoError(t, err)
	if tag, ok := reflect.StructTag(tags).Lookup("json"); ok {
		return fmt.Sprintf(" json:%q", tag)
	}
	return ""
}

func valueLines(kind token.Token, spec *ast.ValueSpec) (lines []string) {
	for index, name := range spec.Names {
		line := fmt.Sprintf("%s %s", kind, name)
		if spec.Type != nil {
			line += " " + types.ExprString(spec.Type)
		}
		if kind == token.CONST && index < len(spec.Values) {
			line += " = " + types.ExprString(spec.Values[index])
		}
		lines = append(lines, line)
	}
	return lines
}
