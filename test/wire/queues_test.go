package wire_test

import (
	"os"
	"regexp"
	"strconv"
	"testing"
	"time"

	"github.com/prometheus/procfs"

	"braid/internal/lab/labtest"
)

// kernelMemory returns the bytes that are neither free nor a process's nor a cache.
// No counter has what the kernel allocates for AF_XDP alone.
func kernelMemory(t *testing.T) (bytes int) {
	fs, err := procfs.NewDefaultFS()
	check(t, err)
	m, err := fs.Meminfo()
	check(t, err)
	for _, count := range regexp.MustCompile(`(?m)^ +count: +(\d+)`).FindAllStringSubmatch(readFile(t, "/proc/zoneinfo"), -1) {
		pages, _ := strconv.Atoi(count[1]) // free, but on a CPU's own list
		bytes -= pages * os.Getpagesize()
	}
	return bytes + int(*m.MemTotal-*m.MemFree-*m.Buffers-*m.Cached-*m.AnonPages-*m.SReclaimable)<<10
}

func TestManyQueuesTakeTheMemoryThatDoctorNames(t *testing.T) {
	fast(t)
	line := newLine(t, 48)
	warm(t, line)
	doctor, err := line.Router.Run(self("doctor --port r0 --port r1"))
	check(t, err)
	check(t, doctor.Wait(time.Minute))
	figures := regexp.MustCompile(`about (\d+) MiB in all`).FindStringSubmatch(doctor.Output())
	if figures == nil {
		t.Fatal(doctor.Output())
	}
	named, _ := strconv.Atoi(figures[1])

	// The kernel's part is the whole machine's, so other programs can disturb it.
	for try := 1; ; try++ {
		before, start := kernelMemory(t), time.Now()
		r := startRouter(t, line.Router)
		took, kernel := time.Since(start), (kernelMemory(t)-before)>>20
		s := stream(line, 200*time.Millisecond)
		s.Flows = 200
		onFastPathWith(t, s, r)
		process, err := procfs.NewProc(r.Cmd.Process.Pid)
		check(t, err)
		status, err := process.NewStatus()
		check(t, err)
		r.stop()
		used := int(status.VmRSS>>20) + kernel
		t.Logf("ready after %v with %d MiB, of which %d are the kernel's; doctor names %d", took, used, kernel, named)
		if used < 400 && used > named*85/100 && used < named*115/100 {
			if try > 1 {
				labtest.Flaky(t, try)
			}
			return
		}
		if try == 3 {
			t.Fatal("that is 400 MiB or more, or not within 15% of doctor's figure")
		}
	}
}

// A queue with a window of 512 frames can have far more packets in the scheduler.
func TestABacklogDoesNotStarveAQueue(t *testing.T) {
	fast(t)
	line := newLine(t, 48) // the one flow is unlikely to meet queue 0, which has no window
	warm(t, line)
	r := startRouter(t, line.Router, "--scheduler", "rr", "--workers", "1", "--emulate", "1ms")
	s := stream(line, 400*time.Millisecond)
	s.Flows, s.Rate, s.Linger = 1, 3500, time.Second
	intact(t, send(t, s))
	r.settle()
}
