package promises_test

import (
	"testing"

	"braid/packet"
	"braid/scheduler"
	"braid/workers"
)

// The test binary links all of braid, so every built-in name is registered in it.
func TestNames(t *testing.T) {
	var found []string
	for _, reason := range packet.Reasons() {
		if reason.IsPunt() {
			found = append(found, "punt "+reason.String())
		} else {
			found = append(found, "drop "+reason.String())
		}
	}
	for _, name := range scheduler.Names() {
		found = append(found, "scheduler "+name)
	}
	for _, name := range workers.Names() {
		found = append(found, "stage "+name)
	}
	keepAmong(t, "names.txt", found)
}
