package papers

import (
	"testing"

	"braid/internal/lab/labtest"
)

// A claim either holds, or its cause was looked into and is given.
func TestEveryClaimHoldsOrHasItsReason(t *testing.T) {
	labtest.Long(t)
	outcomes, err := Run(t.Context(), nil, all)
	labtest.Check(t, err)
	failing := 0
	for _, o := range outcomes {
		for _, c := range o.Claims {
			if c.Holds == (c.Reason != "") {
				t.Errorf("%+v", c)
			}
			if !c.Holds {
				failing++
			}
		}
		for _, chart := range o.Charts {
			if _, err := chart.SVG(); err != nil || len(chart.Series) == 0 {
				t.Errorf("%s: %d series, %v", chart.Title, len(chart.Series), err)
			}
		}
	}
	if documented := 6; failing != documented {
		t.Errorf("%d claims do not hold, and docs/papers.md says %d", failing, documented)
	}
}
