package esp

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/sys/unix"

	"braid/internal/base/textfile"
)

const howToMake = `make a key with "(umask 077; openssl rand -hex 36 >FILE)"`

var looksLikeKey = regexp.MustCompile(`[0-9a-fA-F]{32}|^(0s)?([A-Za-z0-9+/]{27}=|[A-Za-z0-9+]{48})$`)

// readPrivate returns the start of a file that only its owner can read. A hub has
// thousands of them, and an os.File would double the system calls for each.
func readPrivate(path string) ([]byte, error) {
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	switch failed := (&fs.PathError{Op: "open", Path: path, Err: err}); {
	case errors.Is(err, fs.ErrPermission):
		return nil, notOurs(path, failed)
	case err != nil && (looksLikeKey.MatchString(path) || looksLikeKey.MatchString(filepath.Base(path))):
		return nil, errors.New("this looks like a key, not a file; put it in a file that only its owner can read, and name that")
	case err != nil:
		return nil, fmt.Errorf("%w; %s", failed, howToMake)
	}
	defer unix.Close(fd)
	var stat unix.Stat_t
	switch err := unix.Fstat(fd, &stat); {
	case err != nil:
		return nil, &fs.PathError{Op: "stat", Path: path, Err: err}
	case stat.Mode&unix.S_IFMT != unix.S_IFREG:
		return nil, fmt.Errorf("%s is not a regular file", path)
	case stat.Mode&0o077 != 0:
		return nil, fmt.Errorf("%s is open to others than its owner (mode %04o); run \"chmod 600 %[1]s\"", path, stat.Mode&0o777)
	}
	var data [4096]byte
	n, err := unix.Read(fd, data[:])
	if err != nil {
		return nil, &fs.PathError{Op: "read", Path: path, Err: err}
	}
	return slices.Clone(data[:n]), nil
}

// ReadKey reads a key from a file that only its owner can read. No error quotes the file.
func ReadKey(path string) (Key, error) {
	data, err := readPrivate(path)
	if err != nil {
		return Key{}, err
	}
	switch secret := decodeKey(data); {
	case len(secret) == 16 || len(secret) == 32:
		return Key{}, fmt.Errorf("%s has a %d-bit key but not the 32-bit salt that follows it, which makes 40 or 72 hexadecimal digits; %s", path, 8*len(secret), howToMake)
	case len(secret) != 16+saltLen && len(secret) != 32+saltLen:
		return Key{}, fmt.Errorf("%s must hold 40 or 72 hexadecimal digits, or the same bytes raw or in base64: a 128- or 256-bit key, and then a 32-bit salt; %s", path, howToMake)
	case slices.Max(secret[:len(secret)-saltLen]) == 0:
		return Key{}, fmt.Errorf("the key in %s is all zeros, which is no secret; %s", path, howToMake)
	default:
		return NewKey(secret), nil
	}
}

var (
	comment = regexp.MustCompile(`(?m)#.*$`)
	// xfrm finds the key in what "ip xfrm state" prints.
	xfrm = regexp.MustCompile(`aead\s+['"]?rfc4106\(gcm\(aes\)\)['"]?\s+(0x[0-9a-fA-F]+)(?:\s+\(\d+ bits\))?\s+128\b`)
	// dumped finds the bytes in a line of xxd or of "hexdump -C".
	dumped     = regexp.MustCompile(`(?m)^000000[0-2][04](?:: ((?:[0-9a-f]{4} )+) .*|  ([0-9a-f ]{48}) +\|.*)?$`)
	separators = strings.NewReplacer("0x", "", "0X", "", `\x`, "", ":", "", "-", "", ",", "")
)

// decodeKey returns the bytes that a file stands for, or nil. Text is never taken
// for raw bytes, so that a password of the right length cannot become a key.
func decodeKey(data []byte) []byte {
	if secret, err := hex.AppendDecode(nil, bytes.TrimSpace(data)); err == nil {
		return secret
	}
	text, err := textfile.Decode(data)
	if len(data) <= 32+saltLen && !isASCII(text) && (!utf8.Valid(data) || strings.ContainsFunc(string(data), isBinary)) {
		return data
	}
	if err != nil {
		return nil
	}
	text = comment.ReplaceAllString(text, "")
	if found := xfrm.FindAllStringSubmatch(text, 2); len(found) == 1 {
		text = found[0][1]
	} else if strings.HasPrefix(text, "00000000: ") || strings.HasPrefix(text, "00000000  ") {
		text = dumped.ReplaceAllString(text, "$1$2")
	}
	text = strings.Trim(strings.Join(strings.Fields(text), ""), `"'`)
	if secret, err := hex.DecodeString(separators.Replace(text)); err == nil {
		return secret
	}
	// strongSwan writes 0s before base64. No key in base64 is 30 or 50 letters long.
	if len(text) == 30 || len(text) == 50 {
		text = strings.TrimPrefix(text, "0s")
	}
	if secret, err := base64.RawStdEncoding.DecodeString(strings.NewReplacer("-", "+", "_", "/").Replace(strings.TrimRight(text, "="))); err == nil {
		return secret
	}
	return nil
}

func isBinary(r rune) bool { return unicode.IsControl(r) && !unicode.IsSpace(r) }

func isASCII(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool { return r > unicode.MaxASCII || isBinary(r) })
}
