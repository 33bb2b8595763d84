package wire_test

import (
	"debug/buildinfo"
	"encoding/json"
	"flag"
	"os/exec"
	"strings"
	"testing"

	"braid/internal/lab/labtest"
)

var buildPackage = flag.Bool("package", false, "build the package and test it, which takes minutes")

// install has dpkg install the package into the folder "root". Its scripts run
// too, and create braid's user there, so the machine itself is left alone.
const install = `
	mkdir -p root/etc root/var/lib/dpkg
	touch root/etc/passwd root/etc/group root/var/lib/dpkg/status
	dpkg --root="$PWD/root" --log=dpkg.log --force-script-chrootless --ignore-depends=passwd --path-include='*' --install braid_1.2.3_*.deb
	grep '^braid:' root/etc/passwd`

func TestThePackage(t *testing.T) {
	if !*buildPackage {
		t.Skip("this needs -package")
	}
	labtest.Tools(t, "go", "dpkg", "useradd")
	host, dir := newLine(t, 1).Left, t.TempDir()
	build := exec.Command("sh", "-c", `VERSION=1.2.3 ARCHES=$(go env GOARCH) ../../scripts/package "$0"`, dir)
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	sh(t, host, "cd "+dir+install)
	contains(t, sh(t, host, "cd "+dir+`; tar xf braid-1.2.3-linux-*.tar.gz
		cmp root/usr/bin/braid braid-1.2.3/braid
		for part in copyright docs examples; do diff -r root/usr/share/doc/braid/$part braid-1.2.3/$part; done
		ls root/usr/share/man/man8/braid.8.gz root/usr/share/bash-completion/completions/braid root/usr/share/doc/braid/docs/limits.md
		root/usr/bin/braid version
		root/usr/bin/braid check root/etc/braid/braid.yaml
		root/usr/bin/braid sim root/usr/share/doc/braid/examples/scaling.yaml`), "braid 1.2.3")
	hasEveryNotice(t, dir+"/root")
	demoForwardsInOrder(t, dir+"/root")
}

func hasEveryNotice(t *testing.T, root string) {
	built, err := buildinfo.ReadFile(root + "/usr/bin/braid")
	check(t, err)
	wanted := []string{"has not chosen a licence", "The Go standard library and runtime", "SIL OPEN FONT LICENSE", "Bigelow & Holmes"}
	for _, module := range built.Deps {
		wanted = append(wanted, "\n"+module.Path+" "+module.Version+": ")
	}
	copyright := readFile(t, root+"/usr/share/doc/braid/copyright")
	for _, text := range wanted {
		if !strings.Contains(copyright, text) {
			t.Errorf("the copyright file lacks %q", text)
		}
	}
}

func demoForwardsInOrder(t *testing.T, root string) {
	var table strings.Builder
	demo := exec.Command(root+"/usr/bin/braid", "demo", "--json")
	demo.Dir, demo.Stderr = root, &table
	out, err := demo.Output()
	t.Log(table.String())
	check(t, err)
	var report struct {
		Ports   string
		Results []struct {
			Scheduler, Order string
			PPS              float64
			Reordered        *uint64
		}
	}
	check(t, json.Unmarshal(out, &report))
	ordered := 0
	for _, row := range report.Results {
		// The row with no order is there to show reordering.
		if row.Order == "off" {
			continue
		}
		if ordered++; row.PPS == 0 || row.Reordered == nil || *row.Reordered != 0 {
			t.Errorf("%s forwarded nothing, or reordered packets:\n%s", row.Scheduler, out)
		}
	}
	if report.Ports != "af_xdp" || ordered == 0 {
		t.Errorf("the demo did not keep a flow in order on af_xdp:\n%s", out)
	}
}
