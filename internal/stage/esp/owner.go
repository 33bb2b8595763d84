package esp

import (
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
)

// notOurs adds the fix to the error of a path that this user may not use. The fix
// goes by the nearest file or folder on that path which can be looked at.
func notOurs(path string, err error) error {
	info, statErr := os.Stat(path)
	for statErr != nil && path != filepath.Dir(path) {
		path = filepath.Dir(path)
		info, statErr = os.Stat(path)
	}
	if statErr != nil {
		return err
	}
	me, owner := userName(os.Geteuid()), userName(int(info.Sys().(*syscall.Stat_t).Uid))
	if owner == me {
		return fmt.Errorf("%w; give %s and all in it back to %s, with \"chown -R %[3]s %[2]s; chmod -R u+rwX %[2]s\" as root", err, path, me)
	}
	return fmt.Errorf("%w; braid runs as %s, but %s belongs to %s; if it is meant for braid, run \"chown -R %[2]s %[3]s\" as root", err, me, path, owner)
}

func userName(id int) string {
	if u, err := user.LookupId(strconv.Itoa(id)); err == nil {
		return u.Username
	}
	return strconv.Itoa(id)
}
