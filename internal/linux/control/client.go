package control

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"braid/telemetry"
)

// Client talks to the router whose socket is at Path, or with "" at the default.
type Client struct{ Path string }

// Refusal is the router's reason for not doing what was asked.
type Refusal struct{ reason string }

func (r Refusal) Error() string { return r.reason }

func (c Client) dial() (conn net.Conn, err error) {
	path := c.Path
	if path == "" {
		if conn, err := net.Dial("unix", namespacePath()); err == nil {
			return conn, nil
		}
		path = DefaultPath
	}
	switch conn, err = net.Dial("unix", path); {
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("the socket %s is for the router's own user; run this with sudo", path)
	case err != nil:
		return nil, fmt.Errorf("no router is running at %s; start \"braid run\", or name its socket with --control", path)
	}
	return conn, nil
}

// call passes each value of the answer to each, until that returns false.
func call[Request, Answer any](ctx context.Context, c Client, path string, request Request, each func(Answer) bool) error {
	body, err := json.Marshal(request)
	if err != nil {
		return err
	}
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://braid"+path, bytes.NewReader(body))
	if err != nil {
		return err
	}
	conn, err := c.dial()
	if err != nil {
		return err
	}
	transport := http.Transport{DisableKeepAlives: true, DialContext: func(context.Context, string, string) (net.Conn, error) { return conn, nil }}
	response, err := transport.RoundTrip(r)
	if err != nil {
		return fmt.Errorf("the router did not answer: %w", err)
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		reason, _ := io.ReadAll(io.LimitReader(response.Body, 4096))
		return Refusal{strings.TrimSpace(string(reason))}
	}
	for decoder := json.NewDecoder(response.Body); ; {
		var answer Answer
		if err := decoder.Decode(&answer); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return fmt.Errorf("the router's answer broke off: %w", err)
		}
		if !each(answer) {
			return nil
		}
	}
}

// ask returns an answer that is one value.
func ask[Answer any](ctx context.Context, c Client, path string, limit time.Duration) (answer Answer, err error) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	err = call(ctx, c, path, struct{}{}, func(a Answer) bool {
		answer = a
		return false
	})
	return answer, err
}

// Status returns the router's state.
func (c Client) Status(ctx context.Context) (telemetry.Snapshot, error) {
	return ask[telemetry.Snapshot](ctx, c, "/status", 10*time.Second)
}

// Reload has the router read its config again, and returns what it did.
func (c Client) Reload(ctx context.Context) (string, error) {
	return ask[string](ctx, c, "/reload", time.Minute)
}

// Routes passes the route of each address to each or, with no addresses, the whole table.
func (c Client) Routes(ctx context.Context, addresses []netip.Addr, each func(Route) bool) error {
	for {
		n := min(len(addresses), MaxAddresses)
		if err := call(ctx, c, "/routes", addresses[:n], each); err != nil || n == len(addresses) {
			return err
		}
		addresses = addresses[n:]
	}
}

// Trace passes packets to each, until that returns false.
func (c Client) Trace(ctx context.Context, request TraceRequest, each func(telemetry.Trace) bool) error {
	return call(ctx, c, "/trace", request, each)
}
