package esp

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

// spellings returns a key as other tools print it and other systems save it.
func spellings(secret []byte) map[string]string {
	digits, spaced := hex.EncodeToString(secret), fmt.Sprintf("% x", secret)
	utf16 := func(order unicode.Endianness, bom unicode.BOMPolicy) string {
		text, _ := unicode.UTF16(order, bom).NewEncoder().String(digits + "\r\n")
		return text
	}
	xxd := ""
	for at := 0; at < len(secret); at += 16 {
		groups := ""
		for i := at; i < min(at+16, len(secret)); i += 2 {
			groups += fmt.Sprintf("%x ", secret[i:i+2])
		}
		xxd += fmt.Sprintf("%08x: %-40s #.ab.\n", at, groups)
	}
	return map[string]string{
		"openssl rand -hex":    digits + "\n",
		"openssl rand -base64": base64.StdEncoding.EncodeToString(secret) + "\n",
		"openssl rand":         string(secret),
		"openssl -text":        strings.ReplaceAll(spaced, " ", ":"),
		"strongSwan":           "0s" + base64.StdEncoding.EncodeToString(secret),
		"ip xfrm state":        "src 198.18.0.1 dst 198.18.0.2\n\taead rfc4106(gcm(aes)) 0x" + digits + " 128\n",
		"0x, in capitals":      "0X" + strings.ToUpper(digits) + "\r\n",
		"od -An -tx1":          " " + spaced[:47] + "\n" + spaced[47:] + "\n",
		"xxd":                  xxd,
		"xxd -i":               "  0x" + strings.ReplaceAll(spaced, " ", ", 0x") + "\n",
		"hexdump -C":           hex.Dump(secret) + fmt.Sprintf("%08x\n", len(secret)),
		"BitConverter":         strings.ToUpper(strings.ReplaceAll(spaced, " ", "-")),
		"quoted":               `"` + digits + `"`,
		"with a comment":       "# caf\xe9, to site B\n" + digits + " # 2026\n\x1a",
		"UTF-8 with a BOM":     "\ufeff" + digits,
		"UTF-16LE":             utf16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE":             utf16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16 with no BOM":   utf16(unicode.LittleEndian, unicode.IgnoreBOM),
	}
}

func TestKeysAsOtherToolsWriteThem(t *testing.T) {
	random := rand.NewChaCha8([32]byte{1})
	for i := range 1000 {
		secret := make([]byte, 20+i%2*16)
		_, _ = random.Read(secret)
		for name, content := range spellings(secret) {
			if got := decodeKey([]byte(content)); !bytes.Equal(got, secret) {
				t.Fatalf("%s: %q was read as %x, not %x", name, content, got, secret)
			}
		}
	}
}

func TestKeyFiles(t *testing.T) {
	secret, path := strings.Repeat("ab", 36), filepath.Join(t.TempDir(), "key")
	for _, c := range []struct {
		content string
		mode    os.FileMode
		want    string
	}{
		{"0x" + secret + "\r\n", 0o600, "<nil>"},
		{secret, 0o640, "chmod 600"},
		{secret[:64], 0o600, "not the 32-bit salt"},
		{secret + "z", 0o400, "40 or 72"},
		{"", 0o600, "40 or 72"},
		// These have the length of a raw key, or of one in base64.
		{secret[:36], 0o600, "40 or 72"},
		{secret[:48], 0o600, "40 or 72"},
		{"my secret password!\n", 0o600, "40 or 72"},
		{"mein schönes Wort!\n", 0o600, "40 or 72"},
		{strings.Repeat("0", 72), 0o600, "all zeros"},
		{strings.Repeat("0", 32) + "01020304", 0o600, "all zeros"},
		{strings.Repeat("\x00", 36), 0o600, "all zeros"},
	} {
		_ = os.Remove(path)
		check(t, os.WriteFile(path, []byte(c.content), c.mode))
		key, err := ReadKey(path)
		if text := fmt.Sprintf("%v %+v %#v", err, key, key); !strings.Contains(text, c.want) || strings.Contains(text, "abab") || strings.Contains(text, "171 171") {
			t.Errorf("%q: got %s, want %q", c.content, text, c.want)
		}
	}
	if _, err := ReadKey(secret); err == nil || strings.Contains(err.Error(), "abab") {
		t.Errorf("a key in place of its file's name: %v", err)
	}
}
