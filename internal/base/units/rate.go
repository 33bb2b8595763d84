package units

import (
	"fmt"
	"regexp"
	"strings"
)

var (
	ratePrefixes = map[string]float64{
		"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12, "ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30, "ti": 1 << 40,
		"kilo": 1e3, "mega": 1e6, "giga": 1e9, "tera": 1e12,
	}
	// A rate's unit is a prefix, what is counted, and "per second". Each may be left out.
	bitRate    = regexp.MustCompile(`^(?i)(kilo|mega|giga|tera|[kmgt]i?|)(bits?|bytes?|b|)(ps|/s|/sec|/second|)$`)
	packetRate = regexp.MustCompile(`^(?i)([kmg]?)(pps|(p|packets)/(s|sec|second))$`)
)

// ParseRate reads a rate such as "10Gbit", "100 Mbps", "1G" or "12MB", and returns
// bytes per second. A capital B means bytes. A small b means bits, and so does a
// prefix alone, as in the speed of a link. The error may be a Doubt.
func ParseRate(text string) (float64, error) {
	value, unit, ok := split(text)
	m := bitRate.FindStringSubmatch(unit)
	if !ok || m == nil || m[2] == "" && (m[1] == "" || m[3] != "") {
		return 0, fmt.Errorf("%q is not a rate; write it with a unit, like 10Gbit, 100 Mbps or 125 kB/s", text)
	}
	var doubt error
	value *= ratePrefixes[strings.ToLower(m[1])]
	switch counted, per := m[2], m[3]; {
	case counted == "b" && per == "" && m[1] == strings.ToLower(m[1]):
		return 0, fmt.Errorf("%q could be bits or bytes; write it like 12Mbit or 12MB", text)
	case counted == "B" && per == "PS":
		value, doubt = value/8, Doubt(fmt.Sprintf("%q is read as bits a second; write Mbit for bits, or MB/s for bytes", text))
	case counted != "B" && !strings.HasPrefix(strings.ToLower(counted), "byte"):
		value /= 8
	}
	if value != 0 && (value < 1 || value > 1e13) {
		return 0, fmt.Errorf("%q is out of range; give a rate from 8bit to 80Tbit", text)
	}
	return value, doubt
}

// IsBare reports whether a rate is only a number and a prefix, such as "2M".
func IsBare(text string) bool {
	_, unit, ok := split(text)
	return ok && ratePrefixes[strings.ToLower(unit)] != 0
}

// ParsePacketRate reads a rate such as "2Mpps", and reports whether it is one.
func ParsePacketRate(text string) (perSecond float64, ok bool) {
	value, unit, ok := split(text)
	m := packetRate.FindStringSubmatch(unit)
	if !ok || m == nil {
		return 0, false
	}
	return value * ratePrefixes[strings.ToLower(m[1])], true
}
