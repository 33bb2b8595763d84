package promises_test

import (
	"context"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"braid/internal/lab"
	"braid/internal/lab/labtest"
)

// A router is a braid that runs on XDP between two hosts, each in a namespace.
type router struct {
	*lab.Process
	line   *lab.Line
	socket string
}

func newLine(t *testing.T) *lab.Line {
	labtest.Root(t)
	labtest.Tools(t, "ip", "ping")
	line, err := lab.NewLine(1)
	check(t, err)
	t.Cleanup(line.Close)
	return line
}

// sh runs shell commands in a host.
func sh(t *testing.T, h *lab.Host, commands string) {
	t.Helper()
	p, err := h.Run(exec.Command("sh", "-ec", commands))
	check(t, err)
	if err := p.Wait(time.Minute); err != nil {
		t.Fatalf("%s: %v\n%s", commands, err, p.Output())
	}
}

func startRouter(t *testing.T, line *lab.Line, config string) router {
	t.Helper()
	// The path of t.TempDir can be too long for a socket.
	dir, err := os.MkdirTemp("", "braid")
	check(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	r := router{line: line, socket: filepath.Join(dir, "control")}
	r.Process, err = line.Router.RunRouter(t.Context(), exec.Command(program, "run", "--port", "r0", "--port", "r1", "--control", r.socket, "--config", config))
	check(t, err)
	t.Cleanup(func() {
		if err := r.Stop(syscall.SIGTERM); err != nil {
			t.Errorf("the router did not stop cleanly: %v\n%s", err, r.Output())
		}
	})
	return r
}

// ask returns the JSON of a command that uses the control socket.
func (r router) ask(t *testing.T, line string) []byte {
	t.Helper()
	return output(t, command(t, append(strings.Fields(line), "--json", "--control", r.socket)...))
}

// request sends a request such as "POST /status" to a server, which is
// "control" for the control socket and "listen" for the metrics' address.
func (r router) request(t *testing.T, server, route, body string) (*http.Response, error) {
	dial := func(context.Context, string, string) (conn net.Conn, err error) {
		if server == "control" {
			return net.Dial("unix", r.socket)
		}
		err = r.line.Router.Do(func() (err error) {
			conn, err = net.Dial("tcp", "127.0.0.1:9477")
			return err
		})
		return conn, err
	}
	method, path, _ := strings.Cut(route, " ")
	request, err := http.NewRequestWithContext(t.Context(), method, "http://braid"+path, strings.NewReader(body))
	check(t, err)
	client := http.Client{Timeout: 20 * time.Second, Transport: &http.Transport{DisableKeepAlives: true, DialContext: dial}}
	return client.Do(request)
}
