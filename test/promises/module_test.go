package promises_test

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"

	"braid/internal/lab/labtest"
)

// A block marked "module: NAME" is a file of the module, and one marked
// "module" has commands to run in its folder.
var moduleBlock = regexp.MustCompile("(?s)<!-- module(?:: (\\S+))? -->\n```\\w+\n(.*?)```")

// The libraries come from the module cache, so the test needs no network once
// that has them.
func TestTheManualsRecipeForAnotherModule(t *testing.T) {
	labtest.Long(t)
	source, err := filepath.Abs(repository)
	check(t, err)
	dir := t.TempDir()
	writeFile(t, dir, "in.pcap", pcap(t,
		udpFrame("198.18.0.2:1000", "198.18.1.2:53", "a query"),
		udpFrame("198.18.0.2:1000", "198.18.1.2:53", ""),
		udpFrame("198.18.0.2:1000", "198.18.1.2:9000", ""),
	))
	var last []byte
	for _, m := range moduleBlock.FindAllStringSubmatch(readFile(t, repository+"/docs/extending.md"), -1) {
		if name, text := m[1], m[2]; name != "" {
			writeFile(t, dir, name, text)
		} else {
			shell := exec.Command("sh", "-ec", text)
			shell.Dir, shell.Env = dir, append(os.Environ(), "BRAID="+source)
			last = output(t, shell)
		}
	}
	var result struct {
		Written int
		Dropped map[string]int
	}
	if err := json.Unmarshal(last, &result); err != nil || result.Written != 2 || result.Dropped["empty_payload"] != 1 {
		t.Errorf("the page's last command should replay 3 packets and drop the empty DNS query, but it printed (%v):\n%s", err, last)
	}
}
