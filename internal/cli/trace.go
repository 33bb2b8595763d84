package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"os"
	"path/filepath"
	"strings"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"
	"github.com/google/renameio/v2"
	"github.com/spf13/cobra"

	"braid/internal/base/units"
	"braid/internal/config"
	"braid/internal/linux/control"
	"braid/telemetry"
)

const mostTraced = 100_000

func traceCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "trace",
		Short: "Follow the next packets that match a filter",
		Long: `Follow the next packets that match a filter: class, worker, stages, waits and fate.
The filter's flags take the values of a class's match. Ctrl-C keeps what has come so far.`,
		Example: "  braid trace --lost --host 198.18.1.2\n  braid trace -n 100 --protocol tcp --dst-port 443 -w web.pcapng",
		Args:    cobra.NoArgs,
	}
	var request control.TraceRequest
	flags, keys := cmd.Flags(), map[string]*string{}
	for _, key := range []string{"port", "src", "dst", "protocol", "src-port", "dst-port", "dscp"} {
		keys[key] = flags.String(key, "", "match the packet's "+strings.NewReplacer("src", "source", "dst", "destination", "-", " ").Replace(key))
	}
	flags.Lookup("port").Usage = "match the interface that the packet arrived on"
	host := flags.String("host", "", "match the source or the destination")
	flags.StringVar(&request.Class, "class", "", "match the packet's class")
	flags.BoolVar(&request.Lost, "lost", false, "only packets that were dropped or punted")
	count := flags.IntP("count", "n", 10, "the number of packets")
	limit := flags.Duration("timeout", 0, "stop after this long (default: never)")
	file := flags.StringP("write", "w", "", "write the frames, as they arrived, to a pcapng `FILE`")
	flags.BoolVar(&request.Sent, "sent", false, "with -w, write the frames as they left")
	flags.BoolVar(&request.Cleartext, "cleartext", false, "with -w, include the payload of what a tunnel protects")
	cmd.MarkFlagsMutuallyExclusive("host", "src")
	cmd.MarkFlagsMutuallyExclusive("host", "dst")
	client, asJSON := controlFlag(cmd), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if *count < 1 || *count > mostTraced {
			return fmt.Errorf("--count: give from 1 to %d", mostTraced)
		}
		if request.Match, err = traceFilter(keys, *host); err != nil {
			return err
		}
		var pending *renameio.PendingFile
		if request.Class, request.Frames = strings.ToLower(request.Class), *file != ""; request.Frames {
			if info, err := os.Stat(*file); err == nil && !info.Mode().IsRegular() {
				return fmt.Errorf("%s is not a regular file; give -w the name of one", *file)
			}
			if pending, err = renameio.NewPendingFile(*file, renameio.WithTempDir(filepath.Dir(*file))); err != nil {
				return failed(err)
			}
			defer pending.Cleanup() //nolint:errcheck // it is gone once it is renamed
		}
		ctx, cancel := context.WithTimeout(cmd.Context(), cmp.Or(*limit, math.MaxInt64))
		defer cancel()
		traces := []telemetry.Trace{}
		if err := client.Trace(ctx, request, func(t telemetry.Trace) bool {
			if traces = append(traces, t); !*asJSON {
				printTrace(cmd.OutOrStdout(), t)
			}
			return len(traces) < *count
		}); err != nil && ctx.Err() == nil {
			return answered(err)
		}
		if pending != nil {
			if err = writeFrames(pending, traces, request.Sent); err == nil {
				err = pending.CloseAtomicallyReplace()
			}
			if err != nil {
				return failed(err)
			}
		}
		if *asJSON {
			return printJSON(cmd, map[string][]telemetry.Trace{"packets": traces})
		}
		return nil
	}
	return cmd
}

func traceFilter(flags map[string]*string, host string) (all []map[string]string, err error) {
	keys := map[string]string{}
	for flag, value := range flags {
		if *value != "" {
			keys[flag] = *value
		}
	}
	if host != "" {
		other := maps.Clone(keys)
		keys["src"], other["dst"] = host, host
		all = append(all, other)
	}
	if _, err = config.ParseMatch(keys); len(keys) > 0 {
		all = append(all, keys)
	}
	return all, err
}

func printTrace(w io.Writer, t telemetry.Trace) {
	fate := t.Fate + ": " + t.Reason
	if t.Detail != "" {
		fate += " (" + t.Detail + ")"
	}
	if t.Fate == "sent" {
		fate = "sent on " + t.Out
	}
	protocol := strings.ToLower(layers.IPProtocol(t.Protocol).String())
	if strings.HasPrefix(protocol, "unknown") {
		protocol = fmt.Sprint("protocol ", t.Protocol)
	}
	fmt.Fprintf(w, "%s %s %s > %s %s %d bytes, %s\n    class %s", t.Time.Format("15:04:05.000000"), t.In, t.Src, t.Dst, protocol, t.Length, fate, t.Class)
	if t.Worker >= 0 {
		fmt.Fprintf(w, ", worker %d: %s", t.Worker, strings.Join(t.Stages, ", "))
	}
	fmt.Fprintf(w, "\n    queue %s, ring %s, work %s, reorder %s, transmit %s\n", units.Time(float64(t.Queued)),
		units.Time(float64(t.Ring)), units.Time(float64(t.Work)), units.Time(float64(t.Reorder)), units.Time(float64(t.Transmit)))
}

// writeFrames gives each port an interface in the file.
func writeFrames(w io.Writer, traces []telemetry.Trace, asSent bool) error {
	named := func(name string) pcapgo.NgInterface {
		return pcapgo.NgInterface{Name: name, LinkType: layers.LinkTypeEthernet}
	}
	writer, err := pcapgo.NewNgWriterInterface(w, named("braid"), pcapgo.NgWriterOptions{})
	if err != nil {
		return err
	}
	ids := map[string]int{}
	for _, t := range traces {
		port := t.In
		if asSent {
			port = cmp.Or(t.Out, t.In)
		}
		if _, known := ids[port]; !known && err == nil {
			ids[port], err = writer.AddInterface(named(port))
		}
		err = errors.Join(err, writer.WritePacket(gopacket.CaptureInfo{Timestamp: t.Time, CaptureLength: len(t.Frame), Length: t.FrameLength, InterfaceIndex: ids[port]}, t.Frame))
	}
	return errors.Join(err, writer.Flush())
}
