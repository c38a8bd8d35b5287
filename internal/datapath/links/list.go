package links

import (
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
)

// List lists the interfaces. When links come or go during the listing, the
// kernel may skip or repeat others, and on a busy host no listing escapes that. So
// it then asks one by one for those that are missing: the ones that were listed
// before, and the ones with the given names. Any other is new, and its announcement
// leads to another listing. That is surer and quicker than package netdump's repeats.
func List(before []netlink.Link, names []string) ([]netlink.Link, error) {
	links, err := netlink.LinkList()
	if !errors.Is(err, netlink.ErrDumpInterrupted) {
		if err != nil {
			return nil, fmt.Errorf("list the interfaces: %w", err)
		}
		return links, nil
	}
	listed := map[int]bool{}
	isRepeat := func(l netlink.Link) (repeat bool) {
		repeat, listed[l.Attrs().Index] = listed[l.Attrs().Index], true
		return repeat
	}
	links, err = slices.DeleteFunc(links, isRepeat), nil
	add := func(l netlink.Link, lookupErr error) {
		if _, gone := errors.AsType[netlink.LinkNotFoundError](lookupErr); lookupErr != nil && !gone {
			err = fmt.Errorf("look up an interface: %w", lookupErr)
		} else if !gone && !isRepeat(l) {
			links = append(links, l)
		}
	}
	for _, l := range before {
		if !listed[l.Attrs().Index] {
			add(netlink.LinkByIndex(l.Attrs().Index))
		}
	}
	for _, name := range names {
		if !slices.ContainsFunc(links, func(l netlink.Link) bool { return HasName(l, name) }) {
			add(netlink.LinkByName(name))
		}
	}
	return links, err
}

func namesOf(l netlink.Link) []string { return append([]string{l.Attrs().Name}, l.Attrs().AltNames...) }

// HasName reports whether name is the interface's own, or one of its alternative names.
func HasName(l netlink.Link, name string) bool { return slices.Contains(namesOf(l), name) }
