//go:build !amd64 || purego

package classify

func search32(t *tree[int32], f field, probes []probe, n int) { t.searchPortable(f, probes[:n]) }
func search64(t *tree[int64], f field, probes []probe, n int) { t.searchPortable(f, probes[:n]) }

func pick(s *sets, fields field, probes []probe, classes []uint16) {
	pickPortable(s, fields, probes, classes)
}
