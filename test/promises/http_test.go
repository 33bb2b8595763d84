package promises_test

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"braid/internal/linux/control"
)

var routePattern = regexp.MustCompile(`"((?:GET|POST|PUT|PATCH|DELETE) /[^" ]*)"`)

// routesPromise has items such as "control POST /status".
func routesPromise(t *testing.T, r router) promise {
	verify := func(item string) error {
		server, route, _ := strings.Cut(item, " ")
		// The CPU profile would otherwise take 30 seconds.
		response, err := r.request(t, server, route+"?seconds=1", "")
		if err != nil {
			return err
		}
		defer response.Body.Close()
		// A route that needs a body refuses the empty one, which shows that it exists.
		if response.StatusCode != http.StatusOK && response.StatusCode != http.StatusBadRequest {
			return errors.New("the answer is " + response.Status)
		}
		return nil
	}
	// A server cannot be asked for its routes, so the candidates come from the source.
	discover := func() (items []string) {
		check(t, filepath.WalkDir(repository+"/internal", func(path string, _ fs.DirEntry, err error) error {
			if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
				return err
			}
			for _, m := range routePattern.FindAllStringSubmatch(readFile(t, path), -1) {
				for _, item := range []string{"listen " + m[1], "control " + m[1]} {
					if verify(item) == nil {
						items = append(items, item)
					}
				}
			}
			return nil
		}))
		return items
	}
	return promise{list: "http.txt", verify: verify, discover: discover}
}

// traceRequestPromise has the keys that a client may send to POST /trace. The
// server ignores a key that it does not know, and refuses a known one whose
// value has the wrong type. No key takes a list of lists.
func traceRequestPromise(t *testing.T, r router) promise {
	verify := func(key string) error {
		response, err := r.request(t, "control", "POST /trace", fmt.Sprintf(`{%q: [[]]}`, key))
		if err != nil {
			return err
		}
		defer response.Body.Close()
		if response.StatusCode == http.StatusBadRequest {
			if reason, _ := io.ReadAll(response.Body); strings.Contains(string(reason), "cannot unmarshal array") {
				return nil
			}
		}
		return errors.New("the server does not read it")
	}
	discover := func() (keys []string) {
		for field := range reflect.TypeFor[control.TraceRequest]().Fields() {
			key, _, _ := strings.Cut(field.Tag.Get("json"), ",")
			keys = append(keys, key)
		}
		return keys
	}
	return promise{list: "trace-request.txt", verify: verify, discover: discover}
}
