// Package netdump lists the kernel's network objects over netlink. A listing takes
// several messages. If the objects change in between, the kernel may skip or repeat
// some, and says that it was interrupted. On a busy host that is usual, and no failure.
package netdump

import (
	"errors"
	"slices"

	"github.com/vishvananda/netlink"
)

const attempts = 4

// repeat dumps until the kernel is not interrupted. If it always is, repeat returns each object
// that any attempt found, the newest attempt's first. One that lasted is then missing only if all skipped it.
func repeat[T any, K comparable](dump func() ([]T, error), key func(T) K) ([]T, error) {
	var found []T
	for range attempts {
		objects, err := dump()
		if !errors.Is(err, netlink.ErrDumpInterrupted) {
			return objects, err
		}
		found = append(objects, found...)
	}
	seen := map[K]bool{}
	return slices.DeleteFunc(found, func(object T) (isRepeat bool) {
		k := key(object)
		isRepeat, seen[k] = seen[k], true
		return isRepeat
	}), nil
}
