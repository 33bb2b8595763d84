package survey

import (
	"testing"

	"braid/internal/config/yamlfile"
	"braid/internal/lab/labtest"
	"braid/internal/offline/sim"
)

// run returns auto's result on a scenario in testdata, and the rivals'.
func run(t *testing.T, name string, rivals ...string) (sim.Result, []sim.Result) {
	root, err := yamlfile.Read("testdata/" + name + ".yaml")
	labtest.Check(t, err)
	s, err := sim.Load(root)
	labtest.Check(t, err)
	s.Schedulers = append([]string{"auto"}, rivals...)
	results, err := sim.Run(t.Context(), nil, s)
	labtest.Check(t, err)
	return results[0][0], results[0][1:]
}

func TestAutoIsQuickBelowCapacity(t *testing.T) {
	for _, name := range []string{"light-load", "busy"} {
		if c := delay(run(t, name, "snm")); !c.Holds || c.Rival == "" {
			t.Errorf("%s: %+v", name, c)
		}
	}
}

func TestAutoLeadsOnUnequalWorkers(t *testing.T) {
	for _, name := range []string{"slow-worker", "specialised"} {
		own, rivals := run(t, name, "snm", "lp-m", "pte")
		if c := delay(own, rivals); !lossless(own) || c.Rival != "" && c.Auto > c.Best {
			t.Errorf("%s: %+v", name, c)
		}
	}
}

func TestAutoSparesTheCheapFlowsOfAClass(t *testing.T) {
	own, _ := run(t, "cost-by-flow")
	if cheap := own.Sources[0]; float64(cheap.Delivered) < 0.97*float64(cheap.Offered) || own.Utilisation < 0.98 {
		t.Errorf("%d of %d cheap packets arrive, and the workers are %.2f busy", cheap.Delivered, cheap.Offered, own.Utilisation)
	}
}

// In these scenarios, a fair share leaves the dear flows one packet in 200 or so.
func TestAutoRemembersDearFlowsWhosePacketsAreRare(t *testing.T) {
	for _, seed := range []int{2077, 4145} {
		verdicts, err := Judge(t.Context(), nil, seed, 1)
		if labtest.Check(t, err); !verdicts[0].Holds {
			t.Errorf("%+v", verdicts[0])
		}
	}
}
