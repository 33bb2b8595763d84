package doctor

import (
	"fmt"

	"golang.org/x/sys/unix"

	"braid/dataplane"
	"braid/internal/base/units"
	"braid/internal/linux/hostcheck"
	"braid/internal/linux/xsk"
)

const (
	// process is about what braid needs besides the frames, with a small config and few routes.
	process = 40 << 20
	// perFrame is a frame's descriptor and its slots in the pipeline's lists, and
	// perDevice what each device adds to that.
	perFrame, perDevice = 180, 12
)

func (c *checks) memory(ports []port, workers, queueLimit int) {
	layout := xsk.Layout{Pipeline: dataplane.FramesNeeded(len(ports), workers, queueLimit)}
	var present []int
	for _, p := range ports {
		places := hostcheck.Places(p.device, p.members)
		layout.Queues, present = append(layout.Queues, places...), append(present, places[:len(p.members)]...)
		if hostcheck.IsJumbo(p.device) {
			layout.Jumbo = queueLimit
		}
	}
	var locked, kernel int
	for _, queues := range present {
		l, k := layout.Registered(queues)
		locked, kernel = locked+l, kernel+k
	}
	var limit unix.Rlimit
	err := unix.Getrlimit(unix.RLIMIT_MEMLOCK, &limit)
	if err == nil && limit.Max < uint64(locked) && !hostcheck.HasCapability(unix.CAP_IPC_LOCK) {
		err = fmt.Errorf("the limit is %d bytes, and these ports need %d; grant CAP_IPC_LOCK, or set LimitMEMLOCK=infinity", limit.Max, locked)
	}
	frames := layout.Bytes()
	c.add("locked memory", units.SI(float64(frames), "B")+" of frames can be locked", Fail, err)
	all := frames + kernel + process + frames/xsk.FrameSize*(perFrame+perDevice*len(layout.Queues))
	c.add("memory", fmt.Sprintf("about %d MiB in all, of which %d are the kernel's; large routing tables and rule sets add to that", all>>20, kernel>>20), Warn, nil)
}
