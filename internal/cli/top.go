package cli

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"braid/internal/cli/top"
	"braid/internal/linux/control"
	"braid/telemetry"
)

func topCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "top",
		Short: "Watch a running router's rates, load and delay",
		Long:  "Watch a running router's rates, load and delay. Without a terminal it prints one view.",
		Args:  cobra.NoArgs,
	}
	client, interval := controlFlag(cmd), cmd.Flags().Duration("interval", time.Second, "the time between two views")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *interval < 100*time.Millisecond {
			return errors.New("--interval: give 100ms or more")
		}
		old, err := client.Status(cmd.Context())
		if err != nil {
			return failed(err)
		}
		if term.IsTerminal(int(os.Stdout.Fd())) {
			watch(cmd.Context(), client, old, *interval)
			return nil
		}
		time.Sleep(*interval)
		now, err := client.Status(cmd.Context())
		if err == nil {
			fmt.Fprintln(cmd.OutOrStdout(), strings.Join(top.Render(old, now, 80, 1000), "\n"))
		}
		return failed(err)
	}
	return cmd
}

// watch outlasts a restart of the router.
func watch(ctx context.Context, client *control.Client, old telemetry.Snapshot, interval time.Duration) {
	ctx, quit := context.WithCancel(ctx)
	defer quit()
	if state, err := term.MakeRaw(int(os.Stdin.Fd())); err == nil {
		defer term.Restore(int(os.Stdin.Fd()), state) //nolint:errcheck // nothing more could be done
		go func() {
			defer quit()
			for key := []byte{0}; !bytes.ContainsAny(key, "qQ\x03\x04"); {
				if _, err := os.Stdin.Read(key); err != nil {
					return
				}
			}
		}()
	}
	const enter, leave, home, eraseLine, eraseRest = "\x1b[?1049h\x1b[?25l", "\x1b[?25h\x1b[?1049l", "\x1b[H", "\x1b[2K", "\x1b[J"
	fmt.Print(enter)
	defer fmt.Print(leave)
	for wait := 200 * time.Millisecond; ; wait = interval {
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
		width, height, _ := term.GetSize(int(os.Stdout.Fd()))
		if now, err := client.Status(ctx); err != nil {
			fmt.Print(home, eraseRest, err)
		} else {
			lines := top.Render(old, now, cmp.Or(width, 80), cmp.Or(height, 24))
			fmt.Print(home, eraseLine, strings.Join(lines, "\r\n"+eraseLine), eraseRest)
			old = now
		}
	}
}
