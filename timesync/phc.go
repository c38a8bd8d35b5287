package timesync

import (
	"bytes"
	"fmt"
	"math"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/altmark/altmark/internal/netdump"
)

// hardware reaches the clocks in network cards. Tests replace it.
type hardware interface {
	// named returns the device of an interface's clock.
	named(name string) (string, error)
	// stamping returns the device of the clock that takes timestamps for the
	// interface with an address, or "" if that is done in software.
	stamping(address net.HardwareAddr) (string, error)
	// compare returns how far a device's clock is ahead of the system's.
	compare(device string) (ahead, uncertainty time.Duration, err error)
}

type cards struct{}

// stampInfo returns an interface's clock device, if any, and whether it is taking timestamps.
func stampInfo(name string) (device string, inUse bool, err error) {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return "", false, err
	}
	defer func() { _ = unix.Close(fd) }()
	info, err := unix.IoctlGetEthtoolTsInfo(fd, name)
	if err != nil {
		return "", false, fmt.Errorf("interface %q: %w", name, err)
	}
	if info.Phc_index < 0 {
		return "", false, nil
	}
	// If the driver will not say, assuming so can only overstate the error.
	setting, err := unix.IoctlGetHwTstamp(fd, name)
	return fmt.Sprintf("/dev/ptp%d", info.Phc_index), err != nil || setting.Rx_filter != unix.HWTSTAMP_FILTER_NONE, nil
}

func (cards) named(name string) (string, error) {
	device, _, err := stampInfo(name)
	if err == nil && device == "" {
		err = fmt.Errorf("interface %q has no hardware clock", name)
	}
	return device, err
}

func (cards) stamping(address net.HardwareAddr) (string, error) {
	interfaces, err := netdump.Links()
	if err != nil {
		return "", err
	}
	// Bonds and VLANs share an address with the card beneath them.
	found, chosen := false, ""
	for _, link := range interfaces {
		i := link.Attrs()
		if len(address) == 0 || !bytes.Equal(i.HardwareAddr, address) {
			continue
		}
		found = true
		switch device, inUse, err := stampInfo(i.Name); {
		case err != nil:
			return "", err
		case inUse && chosen != "" && chosen != device:
			return "", fmt.Errorf("both %s and %s take timestamps for %s", chosen, device, address)
		case inUse:
			chosen = device
		}
	}
	if !found {
		return "", fmt.Errorf("no interface has the address %s", address)
	}
	return chosen, nil
}

func (cards) compare(device string) (ahead, uncertainty time.Duration, err error) {
	f, err := os.Open(device) // read-only, so the kernel refuses to set it
	if err != nil {
		return 0, 0, err
	}
	defer func() { _ = f.Close() }()
	const clockFD = 3 // clock_gettime(2), "Dynamic clocks"
	if ahead, uncertainty, err = compareClock(^int32(f.Fd())<<3 | clockFD); err != nil {
		err = fmt.Errorf("reading %s as a clock: %w", device, err)
	}
	return ahead, uncertainty, err
}

// compareClock reads a clock between two readings of the system's, and keeps the tightest of several tries.
func compareClock(id int32) (ahead, uncertainty time.Duration, err error) {
	uncertainty = math.MaxInt64
	for range 9 {
		var ts unix.Timespec
		before := time.Now()
		if err := unix.ClockGettime(id, &ts); err != nil {
			return 0, 0, err
		}
		if half := time.Since(before)/2 + 1; half < uncertainty {
			ahead, uncertainty = time.Duration(ts.Nano()-before.UnixNano())-half, half
		}
	}
	return ahead, uncertainty, nil
}
