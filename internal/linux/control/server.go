package control

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"golang.org/x/net/netutil"
	"golang.org/x/sys/unix"

	"braid/telemetry"
)

const (
	// MaxAddresses is the most that one request may ask the routes of.
	MaxAddresses = 10_000
	maxRequest   = 1 << 20
	maxClients   = 32
)

var errTaken = errors.New("another braid is listening there")

// Serve listens at path, or with "" at the default, until stop is called.
func Serve(path string, router Router, errorLog *log.Logger) (stop func(), _ error) {
	at := cmp.Or(path, DefaultPath)
	listener, err := listen(at)
	if errors.Is(err, errTaken) && path == "" {
		at = namespacePath()
		listener, err = listen(at)
	}
	if err != nil {
		return nil, fmt.Errorf("control socket %s: %w; choose another path with --control", at, err)
	}
	h, mux := handler{router}, http.NewServeMux()
	mux.HandleFunc("POST /status", h.status)
	mux.HandleFunc("POST /routes", h.routes)
	mux.HandleFunc("POST /trace", h.trace)
	mux.HandleFunc("POST /reload", h.reload)
	server := &http.Server{
		Handler: http.MaxBytesHandler(mux, maxRequest), ErrorLog: errorLog,
		ReadTimeout: 5 * time.Second, WriteTimeout: time.Minute, MaxHeaderBytes: 8 << 10,
	}
	go func() { _ = server.Serve(netutil.LimitListener(listener, maxClients)) }() // until Close
	return func() {
		_ = listener.Close() // which removes the file
		_ = server.Close()
	}, nil
}

func listen(path string) (net.Listener, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return nil, err
	}
	// A socket that nobody answers on is left from a router that was killed.
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() != fs.ModeSocket {
		return nil, errors.New("a file that is no socket has that name")
	} else if conn, err := net.Dial("unix", path); err == nil {
		_ = conn.Close()
		return nil, errTaken
	} else if errors.Is(err, unix.ECONNREFUSED) {
		_ = os.Remove(path)
	}
	// The file takes the socket's mode, so it is never open to others.
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		return errors.Join(raw.Control(func(fd uintptr) { err = unix.Fchmod(int(fd), 0o600) }), err)
	}}
	if strings.HasPrefix(path, "@") {
		path = "./" + path // not an abstract socket, which has no owner
	}
	return config.Listen(context.Background(), "unix", path)
}

type handler struct{ Router }

// refused answers with the error, if there is one.
func refused(w http.ResponseWriter, err error) bool {
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
	}
	return err != nil
}

func (h handler) status(w http.ResponseWriter, _ *http.Request) {
	if s, err := h.Status(); !refused(w, err) {
		_ = json.NewEncoder(w).Encode(s) // a client that has gone needs no answer
	}
}

func (h handler) reload(w http.ResponseWriter, r *http.Request) {
	if done, err := h.Reload(r.Context()); !refused(w, err) {
		_ = json.NewEncoder(w).Encode(done)
	}
}

func (h handler) routes(w http.ResponseWriter, r *http.Request) {
	var addresses []netip.Addr
	if refused(w, json.NewDecoder(r.Body).Decode(&addresses)) {
		return
	}
	routes, err := h.Routes(addresses)
	if refused(w, err) {
		return
	}
	out := bufio.NewWriter(w)
	defer out.Flush()
	encoder, controller := json.NewEncoder(out), http.NewResponseController(w)
	_ = controller.SetWriteDeadline(time.Time{}) // the client may be a pager
	for route := range routes {
		if encoder.Encode(route) != nil {
			return
		}
	}
}

func (h handler) trace(w http.ResponseWriter, r *http.Request) {
	var request TraceRequest
	if refused(w, json.NewDecoder(r.Body).Decode(&request)) {
		return
	}
	// With the body read to its end, the server notices when the client hangs up.
	_, _ = io.Copy(io.Discard, r.Body)
	controller, started := http.NewResponseController(w), false
	_ = controller.SetReadDeadline(time.Time{})
	err := h.Trace(r.Context(), request, func(t telemetry.Trace) bool {
		started = true
		_ = controller.SetWriteDeadline(time.Now().Add(time.Minute))
		return json.NewEncoder(w).Encode(t) == nil && controller.Flush() == nil
	})
	if !started {
		refused(w, err)
	}
}
