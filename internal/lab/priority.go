package lab

import (
	"os"
	"strconv"
	"sync"
	"syscall"
)

// favoured is the nice value of what carries a lab's packets, which must not queue behind
// compilers on a busy machine. Without the privilege for it, everything runs as it is.
const favoured = -15

// usual is the nice value that this process began with.
var usual = func() int {
	inverted, err := syscall.Getpriority(syscall.PRIO_PROCESS, 0)
	if err != nil {
		return 0
	}
	return 20 - inverted
}()

// favour raises the priority of a process group.
func favour(group int) { _ = syscall.Setpriority(syscall.PRIO_PGRP, group, favoured) }

// withdrawFavour takes from a new process group what it may have inherited from [favourSelf].
func withdrawFavour(group int) { _ = syscall.Setpriority(syscall.PRIO_PGRP, group, usual) }

// favourSelf is for a process whose goroutines forward packets. Busy agents of other labs
// would otherwise hold those packets up for half a period, and the watcher would see no pause.
var favourSelf = sync.OnceFunc(func() {
	// A new thread inherits its parent's priority, so the second pass finds those born during the first.
	for range 2 {
		threads, _ := os.ReadDir("/proc/self/task")
		for _, thread := range threads {
			if id, err := strconv.Atoi(thread.Name()); err == nil {
				_ = syscall.Setpriority(syscall.PRIO_PROCESS, id, favoured)
			}
		}
	}
})
