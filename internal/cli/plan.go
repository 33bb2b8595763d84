package cli

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"braid/internal/base/plan"
	"braid/internal/base/units"
	"braid/internal/config"
)

func planCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "plan (orr|lp)",
		Short: "Size a deployment with a scheduler's fluid model",
		Args:  cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			return errors.New(`say which model: "braid plan orr" or "braid plan lp"`)
		},
	}
	cmd.AddCommand(planORRCommand(), planLPCommand())
	return cmd
}

// numbers parses a flag's list, which may be absent.
func numbers(flag, text string) ([]float64, error) {
	if text == "" {
		return nil, nil
	}
	values, err := units.ParseNumbers(text)
	if err == nil && (len(values) > config.MaxWorkers || slices.Max(values) > 1e15) {
		err = fmt.Errorf("give at most %d numbers, none above 1e15", config.MaxWorkers)
	}
	if err != nil {
		return nil, fmt.Errorf("--%s: %w", flag, err)
	}
	return values, nil
}

func planORRCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "orr --w LIST",
		Short:   "Shares, batch size and gap of Ordered Round-Robin",
		Long:    "Shares, batch size and gap of Ordered Round-Robin. Times are microseconds per byte.",
		Example: "  braid plan orr --w 4,6,8,10 --zr 1 --zs 1 --max-packet 1500",
		Args:    cobra.NoArgs,
	}
	in, flags := plan.ORRInput{MinReservation: 1}, cmd.Flags()
	w := flags.String("w", "", "each worker's time per byte, as a `LIST`")
	flags.Float64Var(&in.Zr, "zr", 1, "the dispatcher's time per byte")
	flags.Float64Var(&in.Zs, "zs", 1, "the transmitter's time per byte")
	flags.IntVar(&in.MaxPacket, "max-packet", 1500, "the largest packet, in bytes")
	flags.IntVar(&in.Granularity, "granularity", 1, "the batch, as a multiple of the smallest")
	reservations := flags.String("reservations", "", "the classes' shares, as a `LIST`")
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if in.W, err = numbers("w", *w); err != nil {
			return err
		}
		shares, err := numbers("reservations", *reservations)
		sum := 0.0
		for _, share := range shares {
			sum, in.MinReservation = sum+share, min(in.MinReservation, share)
		}
		switch {
		case err != nil:
			return err
		case len(in.W) == 0 || slices.Min(in.W) < 1e-9:
			return errors.New("--w: give a positive time for each worker, like --w 4,6,8,10")
		case !(min(in.Zr, in.Zs) >= 0 && max(in.Zr, in.Zs) <= 1e15):
			return errors.New("--zr and --zs must be numbers of 0 or more")
		case min(in.MaxPacket, in.Granularity) < 1 || max(in.MaxPacket, in.Granularity) > 1<<24:
			return errors.New("--max-packet and --granularity must be from 1 to 16777216")
		case sum > 1+1e-9 || in.MinReservation < 1e-9:
			return fmt.Errorf("--reservations add up to %.4g; make each positive, and the sum at most 1", sum)
		}
		var o plan.ORR
		if o.Solve(in); math.IsNaN(o.Period+slices.Min(o.Alpha)) || math.IsInf(o.Period, 0) || slices.Min(o.Alpha) == 0 {
			return errors.New("the shares differ too much to compute; bring --zr and --zs closer, or plan for fewer workers")
		}
		return printORR(cmd, in, o, *asJSON)
	}
	return cmd
}

func printORR(cmd *cobra.Command, in plan.ORRInput, o plan.ORR, asJSON bool) error {
	speed := 0.0
	for _, w := range in.W {
		speed += 1 / w / float64(len(in.W))
	}
	throughput, saturation := o.Batch/o.Period*1e6, plan.Saturation(1/speed, in.Zr, in.Zs)
	if asJSON {
		return printJSON(cmd, struct {
			Alpha      []float64 `json:"alpha"`
			Batch      float64   `json:"batch_bytes"`
			Gap        float64   `json:"gap"`
			Throughput float64   `json:"throughput"`
			Saturation int       `json:"saturation_workers"`
		}{o.Alpha, o.Batch, o.Gap, throughput, saturation})
	}
	t := table(cmd.OutOrStdout())
	fmt.Fprintln(t, "worker\tµs/byte\tshare\tquantum\tidle µs a round")
	for i, alpha := range o.Alpha {
		idle := max(o.Period-alpha*o.Batch*(in.Zr+in.W[i]+in.Zs), 0)
		fmt.Fprintf(t, "%d\t%g\t%.4f\t%.0f\t%.1f\n", i, in.W[i], alpha, alpha*o.Batch, idle)
	}
	fmt.Fprintf(t, "\nbatch\t%.0f bytes\ngap\t%.1f µs\nthroughput\t%s\n", o.Batch, o.Gap, units.SI(throughput, "B/s"))
	if saturation > 0 {
		fmt.Fprintf(t, "saturation\t%d workers of this mean speed\n", saturation)
	}
	return failed(t.Flush())
}

func planLPCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "lp --rates MATRIX (--weights LIST | --floors LIST --targets LIST)",
		Short:   "Each worker's time for each class, by LP-M's linear program",
		Example: "  braid plan lp --rates '0.8,0.6;0.5,0.9' --weights 3,1",
		Args:    cobra.NoArgs,
	}
	flags := cmd.Flags()
	matrix := flags.String("rates", "", "the `MATRIX` of rates: commas between workers, semicolons between classes")
	for _, name := range []string{"weights", "floors", "targets"} {
		flags.String(name, "", "the classes' "+name+", as a `LIST`")
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		lists := map[string][]float64{}
		for _, name := range []string{"weights", "floors", "targets"} {
			if lists[name], err = numbers(name, flags.Lookup(name).Value.String()); err != nil {
				return err
			}
		}
		var rates [][]float64
		for text := range strings.SplitSeq(strings.TrimRight(*matrix, "; "), ";") {
			row, err := numbers("rates", text)
			if err != nil {
				return err
			}
			rates = append(rates, row)
		}
		switch elastic := lists["weights"] != nil; {
		case *matrix == "" || len(rates) > config.MaxSlots:
			return fmt.Errorf("--rates: give a row for each of up to %d classes, like --rates '0.8,0.6;0.5,0.9'", config.MaxSlots)
		case elastic == (lists["floors"] != nil) || elastic == (lists["targets"] != nil):
			return errors.New("give either --weights, or both --floors and --targets")
		}
		solution, err := plan.SolveLP(rates, append(lists["weights"], lists["targets"]...), lists["floors"])
		switch {
		case err != nil:
			return err
		case *asJSON:
			return printJSON(cmd, solution)
		}
		t := table(cmd.OutOrStdout())
		fmt.Fprintln(t, "class\trate\ttime on each worker")
		for c, row := range solution.Fractions {
			fmt.Fprintf(t, "%d\t%.5g\t%s\n", c+1, solution.ClassRates[c], strings.Trim(fmt.Sprintf("%.4f", row), "[]"))
		}
		fmt.Fprintf(t, "total\t%.5g\t\n", solution.Throughput)
		return failed(t.Flush())
	}
	return cmd
}
