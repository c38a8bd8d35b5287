package lab

import (
	"errors"

	"golang.org/x/sys/unix"
)

// SetSysfs writes one of the interface's files under /sys/class/net.
func (i *Iface) SetSysfs(name, value string) {
	i.Node.t.Helper()
	i.Node.Do(func() error {
		// Only a sysfs of the node's own shows its interfaces. This one is never attached to a directory.
		config, err := unix.Fsopen("sysfs", unix.FSOPEN_CLOEXEC)
		if err != nil {
			return err
		}
		defer unix.Close(config)
		if err := unix.FsconfigCreate(config); err != nil {
			return err
		}
		root, err := unix.Fsmount(config, unix.FSMOUNT_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer unix.Close(root)
		file, err := unix.Openat(root, "class/net/"+i.Name+"/"+name, unix.O_WRONLY|unix.O_CLOEXEC, 0)
		if err != nil {
			return err
		}
		_, err = unix.Write(file, []byte(value))
		return errors.Join(err, unix.Close(file))
	})
}

// ReceiveOnOneCPU gives a veth one queue for what arrives, as a card has for a connection. Otherwise it
// has one on each CPU, and packets can overtake each other after a qdisc, which sends from any CPU.
func (i *Iface) ReceiveOnOneCPU() {
	i.Node.t.Helper()
	i.SetSysfs("queues/rx-0/rps_cpus", "1")
}
