package gcm

import (
	"bytes"
	"fmt"
	"regexp"
	"testing"
)

// Two keys with different secrets must print alike, apart from addresses. Package
// fmt follows more pointers under a wrong verb, and calls no method of a field
// that is not exported, so those are tried too.
func TestPrintingShowsNoSecret(t *testing.T) {
	type holder struct {
		value   Key
		pointer *Key
	}
	address := regexp.MustCompile(`0x[0-9a-f]{5,14}\b|\b[0-9a-f]{6,15}\b`)
	for _, p := range allPaths() {
		for _, verb := range []string{"%v", "%+v", "%#v", "%s", "%q", "%x", "%d"} {
			show := func(secret []byte) string {
				k := mustKey(t, secret, p)
				text := fmt.Sprintf(verb+" "+verb+" "+verb, k, *k, holder{*k, k})
				return address.ReplaceAllString(text, "address")
			}
			if a, b := show(pattern(32)), show(bytes.Repeat([]byte{7}, 32)); a != b {
				t.Errorf("%v, %s shows the key:\n%s\n%s", p, verb, a, b)
			}
		}
	}
}
