package cli

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"slices"

	"github.com/spf13/cobra"

	"braid/internal/config"
	"braid/internal/offline/replay"
	"braid/reorder"
)

func replayCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "replay IN [-o OUT]",
		Short: "Run the pipeline from a capture to a capture",
		Long: `Run the pipeline from a pcap or pcapng file, or "-" for standard input. The output
has the input's format. With no routes or stages, packets come out unchanged.`,
		Args: cobra.ExactArgs(1),
	}
	defaults := config.Default()
	defaults.Order = reorder.Strict
	s := pipelineFlags(cmd, defaults)
	out := s.flags.StringP("output", "o", "", "the `FILE` to write, or \"-\"; a name that ends in .gz is compressed")
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		cfg, placement, err := s.load()
		if err != nil {
			return err
		}
		warn(cmd, texts(cfg.Warnings)...)
		if *out == "-" {
			cmd.SetOut(cmd.ErrOrStderr())
		}
		r, err := replay.Run(cmd.Context(), cfg, placement, args[0], *out, slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil)))
		if errors.Is(err, replay.ErrSameFile) {
			return err
		} else if err != nil {
			return failed(err)
		}
		if r.Warning != "" {
			warn(cmd, r.Warning)
		}
		if *asJSON {
			return printJSON(cmd, r)
		}
		t := table(cmd.OutOrStdout())
		fmt.Fprintf(t, "read\t%d\nwritten\t%d\nreordered\t%d\n", r.Read, r.Written, r.Reordered)
		if r.Fragments > 0 {
			fmt.Fprintf(t, "added by fragmenting\t%d\n", r.Fragments)
		}
		printCounts(t, "dropped: ", r.Dropped)
		for _, class := range r.Classes {
			if len(r.Classes) > 1 {
				fmt.Fprintf(t, "class %s\t%d\n", class.Name, class.TxPackets)
			}
			printCounts(t, "class "+class.Name+": ", class.Events)
		}
		return failed(t.Flush())
	}
	return cmd
}

// printCounts writes a row for each count that is not zero, and returns their number.
func printCounts(w io.Writer, prefix string, counts map[string]uint64) (rows int) {
	for _, name := range slices.Sorted(maps.Keys(counts)) {
		if counts[name] > 0 {
			fmt.Fprintf(w, "%s%s\t%d\n", prefix, name, counts[name])
			rows++
		}
	}
	return rows
}
