package wire_test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"braid/internal/lab/labtest"
)

// A marked block is a file to write, or commands to run, "live" ones on a running router.
var example = regexp.MustCompile("(?s)<!-- (file: \\S+|run|live) -->\n```\\w+\n(.*?)```")

func TestTheManualsExamples(t *testing.T) {
	fast(t)
	labtest.Tools(t, "openssl")
	line, dir := newLine(t, 1), t.TempDir()
	r := startRouter(t, line.Router, "--config", writeFile(t, "braid.yaml", ""))
	background(t, line.Left, "ping", "-q", "-i0.05", "-w120", "198.18.1.2")
	r.ask("trace -n 4 -w " + dir + "/in.pcap")
	program, err := os.Executable()
	check(t, err)
	pages, _ := filepath.Glob("../../docs/*.md")
	commands := 0
	for _, page := range pages {
		for _, m := range example.FindAllStringSubmatch(readFile(t, page), -1) {
			if name, isFile := strings.CutPrefix(m[1], "file: "); isFile {
				check(t, os.WriteFile(filepath.Join(dir, name), []byte(m[2]), 0o600))
				continue
			}
			flags := map[string]string{"live": "--control " + r.socket}[m[1]]
			sh(t, line.Router, fmt.Sprintf("cd %s; braid() { %s \"$@\" %s; }\n%s", dir, program, flags, m[2]))
			commands += strings.Count(m[2], "\n")
		}
	}
	if commands == 0 {
		t.Error("the manual has no examples")
	}
}

func TestTheManualsLinks(t *testing.T) {
	pages, _ := filepath.Glob("../../docs/*.md")
	for _, page := range append(pages, "../../README.md") {
		for _, m := range regexp.MustCompile(`\]\(([^)#:]*)(?:#([^)]+))?\)`).FindAllStringSubmatch(readFile(t, page), -1) {
			target := page
			if m[1] != "" {
				target = filepath.Join(filepath.Dir(page), m[1])
			}
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s: %v", page, err)
			} else if heading := `(?im)^#+ ` + strings.ReplaceAll(m[2], "-", `\W+`) + `\W*$`; m[2] != "" && !regexp.MustCompile(heading).MatchString(readFile(t, target)) {
				t.Errorf("%s: %s has no heading %s", page, target, m[2])
			}
		}
	}
}
