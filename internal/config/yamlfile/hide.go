package yamlfile

import (
	"regexp"
	"strings"
	"unicode"
)

// YAML reserves some characters that ordinary values have. While the parser
// runs, each of those is replaced by a stand-in from a private-use plane. The
// builder puts the character back, so a replacement inside quotes does no harm.
const firstStandIn, standIns = 0xf0000, 0x10000

// spaceAdded stands before a colon that has been given the space which YAML wants.
const spaceAdded = "\U00100000"

var (
	// endsInColon finds a value such as "2001:db8::" or "1024:", which YAML would take for a key.
	endsInColon = regexp.MustCompile(`(?m)(?:: +|- +|[\[,] *|not +)(?:[0-9a-fA-F:./-]*:|\d+)(:) *(?:[,\]}#]|$)`)
	// bracketed finds an address such as "[::1]:9477", which YAML would take for a list.
	bracketed = regexp.MustCompile(`(\[)[0-9a-fA-F:.]+(\]):\d`)
	// unspaced finds a key in braces with no space before its list, mapping or quoted value.
	unspaced = regexp.MustCompile(`([{,] *[\w-]+):(["'\[{])`)
	// version finds the directive that names a YAML version. All are read alike.
	version = regexp.MustCompile(`(?m)^%YAML .*$`)
)

func hide(text string) string {
	if strings.Contains(text, "%YAML") {
		text = version.ReplaceAllString(text, "")
	}
	var out strings.Builder
	for line := range strings.Lines(text) {
		if strings.Contains(line, ":{") || strings.Contains(line, ":[") || strings.Contains(line, `:"`) || strings.Contains(line, ":'") {
			for range 2 { // a nested key shares its brace with the match before it
				line = unspaced.ReplaceAllString(line, "$1"+spaceAdded+": $2")
			}
		}
		if strings.Contains(line, "]:") {
			line = hideGroups(line, bracketed)
		}
		if strings.Contains(line, "::") || endsInNumberAndColon(line) {
			// Two neighbours in a list share a comma, so each pass finds every other one.
			line = hideGroups(hideGroups(line, endsInColon), endsInColon)
		}
		for i, r := range line {
			// The parser refuses control characters, and breaks lines at some, even in a comment.
			if r == '%' && i > 0 || r != '\n' && r != '\t' && (unicode.IsControl(r) || r == '\u2028' || r == '\u2029') {
				r += firstStandIn
			}
			out.WriteRune(r)
		}
	}
	return out.String()
}

// endsInNumberAndColon spares most lines the cost of the regular expression.
func endsInNumberAndColon(line string) bool {
	for i := 1; i < len(line); i++ {
		if line[i] == ':' && '0' <= line[i-1] && line[i-1] <= '9' {
			return true
		}
	}
	return false
}

// hideGroups replaces the character that each group of the pattern has matched.
func hideGroups(line string, pattern *regexp.Regexp) string {
	var out strings.Builder
	from := 0
	for _, match := range pattern.FindAllStringSubmatchIndex(line, -1) {
		for group := 2; group < len(match); group += 2 {
			out.WriteString(line[from:match[group]])
			out.WriteRune(firstStandIn + rune(line[match[group]]))
			from = match[group+1]
		}
	}
	return out.String() + line[from:]
}

func unhide(text string) string {
	text = strings.TrimSuffix(strings.ReplaceAll(text, spaceAdded+": ", ":"), spaceAdded)
	return strings.Map(func(r rune) rune {
		if firstStandIn <= r && r < firstStandIn+standIns {
			return r - firstStandIn
		}
		return r
	}, text)
}
