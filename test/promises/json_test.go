package promises_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"os"
	"reflect"
	"strings"
	"testing"

	"braid/internal/lab/bench"
	"braid/internal/lab/demo"
	"braid/internal/offline/papers"
)

// jsonPaths returns an item such as "status .ports[].name is string" for each
// value in a stream of JSON documents.
func jsonPaths(t *testing.T, source string, stream []byte) (items []string) {
	t.Helper()
	var walk func(path string, value json.RawMessage)
	walk = func(path string, value json.RawMessage) {
		kind := "number"
		switch value[0] {
		case '{':
			var object map[string]json.RawMessage
			check(t, json.Unmarshal(value, &object))
			for key, member := range object {
				walk(path+"."+key, member)
			}
			kind = "object"
		case '[':
			var array []json.RawMessage
			check(t, json.Unmarshal(value, &array))
			for _, element := range array {
				walk(path+"[]", element)
			}
			kind = "array"
		case '"':
			kind = "string"
		case 't', 'f':
			kind = "boolean"
		case 'n':
			return
		}
		items = append(items, strings.TrimSpace(source+" "+path)+" is "+kind)
	}
	for decoder := json.NewDecoder(bytes.NewReader(stream)); ; {
		var document json.RawMessage
		if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
			return items
		} else if err != nil {
			t.Fatalf("%s: %v\n%s", source, err, stream)
		}
		walk("", document)
	}
}

// filledRow returns a document whose key holds a list of one Row. No field of
// the row is zero, so the encoder leaves none out.
func filledRow[Row bench.Result | demo.Row | papers.Claim](t *testing.T, key string) []byte {
	var row Row
	for _, field := range reflect.ValueOf(&row).Elem().Fields() {
		switch {
		case !field.CanSet():
		case field.Kind() == reflect.Pointer:
			field.Set(reflect.New(field.Type().Elem()))
		case field.Kind() == reflect.String:
			field.SetString("text")
		case field.Kind() == reflect.Bool:
			field.SetBool(true)
		case field.CanInt() || field.CanUint() || field.CanFloat():
			field.Set(reflect.ValueOf(1).Convert(field.Type()))
		}
	}
	document, err := json.Marshal(map[string][]Row{key: {row}})
	check(t, err)
	return document
}

// The released samples use every key between them, so this also shows that
// braid still accepts the values that they have.
func TestJSONOfOfflineCommands(t *testing.T) {
	dir := t.TempDir()
	check(t, os.CopyFS(dir, os.DirFS("testdata/samples")))
	writeKeys(t, dir)
	capture := pcap(t, udpFrame("198.18.0.2:1000", "198.18.1.2:80", "a secret"), udpFrame("198.18.0.2:1000", "198.18.1.2:23", "text"))
	writeFile(t, dir, "whole.pcap", capture)
	writeFile(t, dir, "cut.pcap", capture+"cut")

	var found []string
	for _, c := range []struct{ command, args string }{
		{"version", ""},
		{"check", "config.yaml"},
		{"check", "reservations.yaml"},
		{"replay", "cut.pcap --config replay.yaml"},
		{"plan orr", "--w 4,6,8,10"},
		{"plan lp", "--rates 0.8,0.6;0.5,0.9 --weights 3,1"},
		{"sim", "scenario.yaml"},
		{"sim paper", "pte --seeds 1"},
	} {
		cmd := command(t, strings.Fields(c.command+" --json "+c.args)...)
		cmd.Dir = dir
		found = append(found, jsonPaths(t, c.command, output(t, cmd))...)
	}

	// The benchmarks and the demo take too long to run here, and a claim has a
	// reason only when it fails. These rows come from the types that braid prints.
	found = append(found, jsonPaths(t, "bench", filledRow[bench.Result](t, "results"))...)
	found = append(found, jsonPaths(t, "demo", filledRow[demo.Row](t, "results"))...)
	found = append(found, jsonPaths(t, "sim paper", filledRow[papers.Claim](t, "claims"))...)
	keepAmong(t, "json-offline.txt", found)
}
