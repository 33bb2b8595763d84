package promises_test

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
)

func TestGoAPI(t *testing.T) {
	list := exec.Command("go", "list", "-export", "-f", "{{if .GoFiles}}{{.Name}} {{.ImportPath}} {{.Export}}{{end}}", "./...")
	list.Dir = repository
	exports := map[string]string{}
	for line := range strings.Lines(string(output(t, list))) {
		fields := strings.SplitN(strings.TrimSpace(line), " ", 3)
		if len(fields) == 3 && fields[0] != "main" && !isInternal(fields[1]) {
			exports[fields[1]] = fields[2]
		}
	}
	compiled := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })
	var found []string
	for path := range exports {
		pkg, err := compiled.Import(path)
		check(t, err)
		for _, name := range pkg.Scope().Names() {
			if object := pkg.Scope().Lookup(name); object.Exported() {
				found = append(found, describeObject(path+"."+name, object)...)
			}
		}
	}
	keepAmong(t, "api.txt", found)
}

func isInternal(path string) bool { return slices.Contains(strings.Split(path, "/"), "internal") }

func describeObject(name string, object types.Object) []string {
	switch object := object.(type) {
	case *types.Const:
		return []string{fmt.Sprintf("%s is const %s = %s", name, spell(object.Type()), object.Val().ExactString())}
	case *types.Var:
		return []string{name + " is var " + spell(object.Type())}
	case *types.TypeName:
		return describeType(name, object.Type())
	default:
		return []string{name + " is " + spell(object.Type())}
	}
}

// describeType gives each field and method an item of its own, so that a type
// may gain more of them. An interface may not, since other programs implement
// it, so one of its items names all of its methods.
func describeType(name string, t types.Type) (items []string) {
	kind := spell(t.Underlying())
	switch underlying := t.Underlying().(type) {
	case *types.Struct:
		kind = "struct"
		for field := range underlying.Fields() {
			if field.Exported() {
				items = append(items, fmt.Sprintf("%s.%s is field %s", name, field.Name(), spell(field.Type())))
			}
		}
	case *types.Interface:
		var methods []string
		for method := range underlying.Methods() {
			methods = append(methods, method.Name())
		}
		kind = "interface {" + strings.Join(methods, ", ") + "}"
	}
	for receiver, set := range map[string]*types.MethodSet{name: types.NewMethodSet(t), "(*" + name + ")": types.NewMethodSet(types.NewPointer(t))} {
		for method := range set.Methods() {
			if method.Obj().Exported() {
				items = append(items, fmt.Sprintf("%s.%s is %s", receiver, method.Obj().Name(), spell(method.Type())))
			}
		}
	}
	return append(items, name+" is type "+kind)
}

// spell writes a type without the names that no caller can depend on: those of
// parameters, and those of internal types, which stand as their structure.
func spell(t types.Type) string { return types.TypeString(withoutNames(t), nil) }

func withoutNames(t types.Type) types.Type {
	tuple := func(named *types.Tuple) *types.Tuple {
		var all []*types.Var
		for v := range named.Variables() {
			all = append(all, types.NewParam(token.NoPos, nil, "", withoutNames(v.Type())))
		}
		return types.NewTuple(all...)
	}
	switch t := types.Unalias(t).(type) {
	case *types.Signature:
		return types.NewSignatureType(nil, nil, nil, tuple(t.Params()), tuple(t.Results()), t.Variadic())
	case *types.Named:
		if pkg := t.Obj().Pkg(); pkg != nil && isInternal(pkg.Path()) {
			return t.Underlying()
		}
		return t
	case *types.Pointer:
		return types.NewPointer(withoutNames(t.Elem()))
	case *types.Slice:
		return types.NewSlice(withoutNames(t.Elem()))
	case *types.Map:
		return types.NewMap(withoutNames(t.Key()), withoutNames(t.Elem()))
	default:
		return t
	}
}
