// Package thread gives a goroutine an operating system thread of its own.
package thread

import (
	"fmt"
	"runtime"
	"time"

	"golang.org/x/sys/unix"
)

// The main thread stands for the process in /proc and cannot be discarded, so
// no other goroutine may get it and then pin it or move it to a namespace.
func init() { runtime.LockOSThread() }

// Pin ties the calling goroutine to a thread, and the thread to a CPU. The
// thread ends with the goroutine.
func Pin(cpu int) error {
	runtime.LockOSThread()
	if err := Confine(cpu); err != nil {
		return fmt.Errorf("pin to CPU %d: %w", cpu, err)
	}
	return nil
}

// Confine changes the CPUs that a pinned goroutine's thread may run on.
func Confine(cpus ...int) error {
	var set unix.CPUSet
	for _, cpu := range cpus {
		set.Set(cpu)
	}
	return unix.SchedSetaffinity(0, &set)
}

// CPUTime returns how long the calling thread has run.
func CPUTime() time.Duration {
	var t unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &t) // every kernel has this clock
	return time.Duration(t.Nano())
}

// Allowed returns the CPUs that the process may use. There is at least one.
func Allowed() (cpus []int) {
	var set unix.CPUSet
	// The main thread's set, since the calling thread may be pinned.
	if unix.SchedGetaffinity(unix.Getpid(), &set) != nil {
		return []int{0}
	}
	for cpu := 0; len(cpus) < set.Count(); cpu++ {
		if set.IsSet(cpu) {
			cpus = append(cpus, cpu)
		}
	}
	return cpus
}
