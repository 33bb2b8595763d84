package router

import (
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"braid/internal/config"
	"braid/internal/linux/hostcheck"
	"braid/internal/stage/classify"
)

// A config that was cut short is often still valid. These checks keep it from taking
// protection away in silence.

// namesInALine bounds a line of the log, and a list in an answer.
const namesInALine = 100

// keepGuards refuses a start that would replace a guard with no protection at all.
func (r *router) keepGuards(devices []netlink.Link) error {
	var guarded []string
	for _, device := range devices {
		members, err := hostcheck.Members(device)
		if err != nil {
			return err
		}
		if slices.ContainsFunc(members, func(m hostcheck.Member) bool { return m.Attrs().Xdp != nil && m.Attrs().Xdp.Attached }) {
			guarded = append(guarded, device.Attrs().Name)
		}
	}
	if len(guarded) == 0 || r.cfg.FailsClosed() {
		return nil
	}
	return fmt.Errorf("a braid with tunnels or drop rules has left its guard on %s, and this start has none; give --config the file that has them, "+
		"or run \"braid detach --port %s\" to forward all traffic unfiltered and in the clear", list(guarded), strings.Join(guarded, " --port "))
}

// loss is a kind of protection that a reload has taken away, and from what.
type loss struct {
	what  string
	names []string
}

func lossesOf(old, now *config.Config) []loss {
	tunnels, classes := map[string]*config.Tunnel{}, map[string]*config.Class{}
	for i, t := range now.Tunnels {
		tunnels[t.Name] = &now.Tunnels[i]
	}
	for i, c := range now.Classes {
		classes[c.Name] = &now.Classes[i]
	}
	var goneTunnels, cutTunnels, goneRules, cutRules []string
	for _, was := range old.Tunnels {
		switch t := tunnels[was.Name]; {
		case t == nil:
			goneTunnels = append(goneTunnels, was.Name)
		case was.Out != nil && t.Out == nil, was.In != nil && t.In == nil,
			!slices.Equal(was.LocalNets, t.LocalNets), !slices.Equal(was.RemoteNets, t.RemoteNets):
			cutTunnels = append(cutTunnels, was.Name)
		}
	}
	for _, was := range old.Classes {
		switch c := classes[was.Name]; {
		case !filters(&was):
		case c == nil || !filters(c) || was.Drop && !c.Drop:
			goneRules = append(goneRules, was.Name)
		case !keepsMatches(was.Matches, c.Matches):
			cutRules = append(cutRules, was.Name)
		}
	}
	return slices.DeleteFunc([]loss{
		{"removed tunnels", goneTunnels},
		{"removed drop rules", goneRules},
		{"changed the networks or directions of tunnels", cutTunnels},
		{"changed the matches of drop rules", cutRules},
	}, func(l loss) bool { return len(l.names) == 0 })
}

// filters reports whether a class drops packets, by its action or in a stage.
func filters(class *config.Class) bool {
	return (&config.Class{Drop: class.Drop, Stages: class.Stages}).Protects()
}

// keepsMatches reports whether a class still has each of its matches. With none, it takes everything.
func keepsMatches(old, now []classify.Match) bool {
	if len(now) == 0 || reflect.DeepEqual(old, now) {
		return true
	}
	kept := map[string]bool{}
	for _, m := range now {
		kept[fmt.Sprint(m)] = true
	}
	return len(old) > 0 && !slices.ContainsFunc(old, func(m classify.Match) bool { return !kept[fmt.Sprint(m)] })
}

func (l loss) String() string {
	text := l.what + ": " + strings.Join(l.names[:min(len(l.names), namesInALine)], ", ")
	if more := len(l.names) - namesInALine; more > 0 {
		text += fmt.Sprintf(", and %d more, which the log names", more)
	}
	return text
}

// warnOfEach logs all the names, in few lines.
func (r *router) warnOfEach(message, key string, names []string) {
	for part := range slices.Chunk(names, namesInALine) {
		r.log.Warn(message, key, strings.Join(part, ", "))
	}
}
