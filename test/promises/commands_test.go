package promises_test

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// takesValue ends the item of a flag that needs a value.
const takesValue = " VALUE"

func TestCommandsAndFlags(t *testing.T) {
	promise{
		list:     "commands.txt",
		verify:   verifyCommand,
		discover: func() []string { return discoverCommands("braid") },
	}.keep(t)
}

// help asks for a command's help, with more arguments after --help. braid
// parses those, and does not run the command.
func help(line string, more ...string) (text string, ok bool) {
	return probe(slices.Concat(strings.Fields(line)[1:], []string{"--help"}, more)...)
}

// verifyCommand tries the item instead of looking for it in the help, so a flag
// that is hidden but still works keeps the promise.
func verifyCommand(item string) error {
	item, needsValue := strings.CutSuffix(item, takesValue)
	at := strings.LastIndexByte(item, ' ')
	parent, last := item[:at], item[at+1:]
	if !strings.HasPrefix(last, "-") {
		// A command takes an unknown subcommand for an argument, and prints its own help.
		parents, _ := help(parent)
		if own, ok := help(item); !ok || own == parents {
			return errors.New("there is no such command")
		}
		return nil
	}
	switch out, ok := help(parent, last); {
	case ok && needsValue:
		return errors.New("it takes no value now")
	case !ok && (!needsValue || !strings.Contains(out, "needs an argument")):
		return fmt.Errorf("the answer is: %s", out)
	}
	return nil
}

var (
	subcommandSection = regexp.MustCompile(`(?s)Commands:\n.*?\n\n`)
	subcommandLine    = regexp.MustCompile(`(?m)^  (\S+)`)
	flagLine          = regexp.MustCompile(`(?m)^  (?:(-\w), |    )(--[\w-]+)( \S)?`)
)

// discoverCommands reads the flags and subcommands from a command's help.
func discoverCommands(line string) (items []string) {
	text, _ := help(line)
	for _, m := range flagLine.FindAllStringSubmatch(text, -1) {
		for _, name := range strings.Fields(m[1] + " " + m[2]) {
			if m[3] != "" {
				name += takesValue
			}
			items = append(items, line+" "+name)
		}
	}
	for _, m := range subcommandLine.FindAllStringSubmatch(subcommandSection.FindString(text), -1) {
		items = append(append(items, line+" "+m[1]), discoverCommands(line+" "+m[1])...)
	}
	return items
}
