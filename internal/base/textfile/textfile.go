// Package textfile undoes the ways in which editors and other systems save text.
package textfile

import (
	"bytes"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

var plain = strings.NewReplacer("\r\n", "\n", "\r", "\n", "\u00a0", " ", "\u202f", " ")

// Decode returns a file's text with plain spaces and line ends, and without a
// byte-order mark. It converts UTF-16 to UTF-8. The bytes of any other encoding
// stay as they are, so the result need not be valid UTF-8.
func Decode(data []byte) (string, error) {
	var fallback transform.Transformer = transform.Nop
	switch {
	case len(data) > 1 && data[0] != 0 && data[1] == 0:
		fallback = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
	case len(data) > 1 && data[0] == 0:
		fallback = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder()
	}
	data, _, err := transform.Bytes(unicode.BOMOverride(fallback), data)
	const endOfFile = 0x1a // DOS writes it
	return plain.Replace(string(bytes.TrimSuffix(data, []byte{endOfFile}))), err
}
