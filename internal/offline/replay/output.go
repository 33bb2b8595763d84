package replay

import (
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/google/renameio/v2"
)

// ErrSameFile means that the output would replace the input.
var ErrSameFile = errors.New("the output is the input; choose another name")

// output is a file that appears under its name only once it is whole.
type output struct {
	io.Writer
	// finish has the steps that make it whole, and discard takes back what they have not.
	finish  []func() error
	discard func()
}

func createOutput(name string, input *os.File) (*output, error) {
	existing, _ := os.Stat(name)
	if name == "-" {
		existing, _ = os.Stdout.Stat()
	}
	if in, err := input.Stat(); err == nil && existing != nil && in.Mode().IsRegular() && os.SameFile(in, existing) {
		return nil, fmt.Errorf("%s: %w", name, ErrSameFile)
	}
	o := &output{Writer: os.Stdout, discard: func() {}}
	switch {
	case name == "-":
	case existing != nil && !existing.Mode().IsRegular():
		// A device or a pipe must not be renamed over.
		file, err := os.OpenFile(name, os.O_WRONLY, 0)
		if err != nil {
			return nil, err
		}
		o.Writer, o.discard = file, func() { _ = file.Close() }
	default:
		if target, err := filepath.EvalSymlinks(name); err == nil {
			name = target
		}
		file, err := renameio.NewPendingFile(name, renameio.WithTempDir(filepath.Dir(name)), renameio.WithPermissions(0o666), renameio.WithExistingPermissions())
		if err != nil {
			return nil, fmt.Errorf("create %s: %w", name, errors.Unwrap(err))
		}
		o.Writer, o.finish, o.discard = file, []func() error{file.CloseAtomicallyReplace}, func() { _ = file.Cleanup() }
	}
	if strings.HasSuffix(name, ".gz") {
		zipped := gzip.NewWriter(o.Writer)
		o.Writer, o.finish = zipped, append([]func() error{zipped.Close}, o.finish...)
	}
	return o, nil
}
