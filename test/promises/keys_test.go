package promises_test

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// nonsense is no key and no value, and is too unlike any for braid to suggest one.
const nonsense = "zzzzzzzz"

func TestConfigKeys(t *testing.T) {
	reader{t, "check", t.TempDir()}.promise("config-keys.txt").keep(t)
}

func TestScenarioKeys(t *testing.T) {
	reader{t, "sim", t.TempDir()}.promise("scenario-keys.txt").keep(t)
}

// A reader is a command that reads a YAML file. The test learns what it knows
// from its answers to small files.
type reader struct {
	t            *testing.T
	command, dir string
}

func (r reader) promise(list string) promise {
	return promise{list: list, verify: r.verify, discover: func() []string { return r.discover(nil) }}
}

// answer returns what the command says of a file that has the value at the
// path. The file needs no lists, since one value can stand for a list.
func (r reader) answer(path []string, value string) string {
	for _, key := range slices.Backward(path) {
		value = fmt.Sprintf("{%s: %s}", key, value)
	}
	if strings.HasPrefix(value, "{traffic:") {
		// A scenario with traffic may be valid, and then it is simulated.
		value = "{duration: 10us, schedulers: rr, " + value[1:]
	}
	out, _ := probe(r.command, writeFile(r.t, r.dir, "probe.yaml", value))
	return strings.ReplaceAll(out, r.dir+"/", "")
}

// verify checks an item such as "classes.match.dscp" or "classes.action: drop".
// It first has braid refuse nonsense in the item's place. The item is lost if
// braid refuses it in the same words, whatever those words are.
func (r reader) verify(item string) error {
	keys, word, isValue := strings.Cut(item, ": ")
	path, form := strings.Split(keys, "."), "%s"
	if !isValue {
		path, word, form = path[:len(path)-1], path[len(path)-1], "{%s: 1}"
	}
	control := r.answer(path, fmt.Sprintf(form, nonsense))
	refusal, _, named := strings.Cut(control, `"`+nonsense+`"`)
	if !named {
		return fmt.Errorf("braid does not read that far: %s", control)
	}
	if answer := r.answer(path, fmt.Sprintf(form, word)); strings.HasPrefix(answer, refusal+`"`+word+`"`) {
		return fmt.Errorf("the answer is: %s", answer)
	}
	return nil
}

var offer = regexp.MustCompile(`unknown [\w ]+ "` + nonsense + `"; use one of (.*)`)

// discover returns the keys and named values below a path, which braid offers
// when it refuses nonsense there.
func (r reader) discover(path []string) (items []string) {
	offered := func(value string) []string {
		if m := offer.FindStringSubmatch(r.answer(path, value)); m != nil {
			return strings.Split(m[1], ", ")
		}
		return nil
	}
	keys := offered("{" + nonsense + ": 1}")
	for _, key := range keys {
		below := append(slices.Clone(path), key)
		items = append(append(items, strings.Join(below, ".")), r.discover(below)...)
	}
	if len(keys) == 0 {
		for _, value := range offered(nonsense) {
			items = append(items, strings.Join(path, ".")+": "+value)
		}
	}
	return items
}
