package esp

// A receiver that has missed 2³¹ packets or more guesses the high half of their numbers
// wrongly, and refuses them all. It then tries higher ones (RFC 4303, appendix A3).
const (
	// After resyncAfter failures in a row, one packet in resyncTries gets that many more
	// tries. So a flood of forged packets costs at most twice its usual work.
	resyncAfter, resyncTries = 8, 4
	// resyncReach is how many times 2³² packets may have been missed.
	resyncReach = 4096
)

func (r *Receiver) wantsResync(failures uint64) bool {
	return failures >= resyncAfter && r.esn && failures%resyncTries == 0
}

// resync decrypts a packet as number guess or, failing that, as a later one with the same
// low half. The first of those is always the next, and the others sweep the rest of the
// reach. A failure wipes the packet, so spare must have room for a copy.
func (r *Receiver) resync(esp, spare []byte, guess, failures uint64) (seq uint64, authentic bool) {
	copy(spare, esp)
	if r.open(esp, guess) {
		return guess, true
	}
	swept := (failures - resyncAfter) / resyncTries * (resyncTries - 1)
	for try := range uint64(resyncTries) {
		if seq = guess + 1<<32; try > 0 {
			seq += (1 + (swept+try-1)%(resyncReach-1)) << 32
		}
		if copy(esp, spare); r.open(esp, seq) {
			return seq, true
		}
	}
	return 0, false
}
