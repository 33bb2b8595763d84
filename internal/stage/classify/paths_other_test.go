//go:build !amd64 || purego

package classify

// EachPath calls f once for each implementation that this build and CPU have.
func EachPath(f func(path string)) { f("portable") }
