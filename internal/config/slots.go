package config

import (
	"fmt"
	"slices"
)

// Slots divides the classes between the scheduler's, of which it takes at most some.
// Each slot lists its classes by their index. If there are too many classes for a slot
// each, those that are alike share one, beginning with those that lose least by it.
func (c *Config) Slots(most int) ([][]int, error) {
	directions := make(map[[2]string]int, 2*len(c.Tunnels)+1)
	for i := range c.Classes {
		directions[[2]string{c.Classes[i].Encrypt, c.Classes[i].Decrypt}]++
	}
	var slots [][]int
	for _, shares := range []func(*Class) bool{
		func(*Class) bool { return false },
		func(class *Class) bool { return class.Drop },
		func(class *Class) bool { return class.Drop || class.Implied },
		func(class *Class) bool { return class.Drop || class.Encrypt+class.Decrypt != "" },
		func(*Class) bool { return true },
	} {
		slots = slots[:0]
		byKind := map[kind]int{}
		for i := range c.Classes {
			class := &c.Classes[i]
			// The classes of one tunnel must keep one order, which a shared slot does not.
			sole := class.Encrypt+class.Decrypt == "" || directions[[2]string{class.Encrypt, class.Decrypt}] == 1
			if !shares(class) || !sole || len(class.Stages) > 0 || class.Floor > 0 || i == len(c.Classes)-1 {
				slots = append(slots, []int{i})
			} else if slot, found := byKind[class.kind()]; found {
				slots[slot] = append(slots[slot], i)
			} else {
				byKind[class.kind()], slots = len(slots), append(slots, []int{i})
			}
			if len(slots) > most {
				break
			}
		}
		if len(slots) <= most {
			return slots, nil
		}
	}
	return nil, c.Classes[slices.Min(slots[most])].At.Errorf("there are more than %d kinds of class, the default one included; "+
		"classes count as one kind if they have the same action and share, and no floor or stage, so merge some or make them alike", most)
}

// kind is the same for classes that the scheduler and the workers treat alike.
type kind struct {
	drops, encrypts, decrypts bool
	weight, target            float64
	costs                     string
}

func (class *Class) kind() kind {
	if class.Drop {
		return kind{drops: true}
	}
	k := kind{encrypts: class.Encrypt != "", decrypts: class.Decrypt != "", weight: class.Weight, target: class.Target}
	if len(class.Emulate)+len(class.Rates) > 0 {
		k.costs = fmt.Sprint(class.Emulate, class.Rates)
	}
	return k
}
