package main

import (
	"cmp"
	"context"
	_ "embed"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
)

//go:embed init.sh
var initScript []byte

// kernel is a Debian kernel package, unpacked under root.
type kernel struct{ root, version string }

func findKernel(root, prefix string) (kernel, error) {
	images, _ := filepath.Glob(filepath.Join(root, "boot", "vmlinuz-*"))
	var versions []string
	for _, image := range images {
		v := strings.TrimPrefix(filepath.Base(image), "vmlinuz-")
		if prefix == "" || v == prefix || strings.HasPrefix(v, prefix+".") {
			versions = append(versions, v)
		}
	}
	if len(versions) == 0 {
		return kernel{}, fmt.Errorf("no kernel %s is unpacked in %s: run `make test-vm`", prefix, root)
	}
	return kernel{root, slices.MinFunc(versions, func(a, b string) int {
		x, y := numbers(a), numbers(b)
		return cmp.Or(slices.Compare(x[:2], y[:2]), slices.Compare(y, x))
	})}, nil
}

func numbers(version string) (all []int) {
	for _, digits := range regexp.MustCompile(`\d+`).FindAllString(version, -1) {
		n, _ := strconv.Atoi(digits)
		all = append(all, n)
	}
	return all
}

// bootModules returns the modules that mounting the host's files takes, in the order to load them.
func (k kernel) bootModules(ctx context.Context) ([]string, error) {
	if _, err := os.Stat(filepath.Join(k.root, "lib", "modules", k.version, "modules.dep.bin")); err != nil {
		if _, err := output(ctx, "/sbin/depmod", "-b", k.root, k.version); err != nil {
			return nil, err
		}
	}
	out, err := output(ctx, "/sbin/modprobe", "-C", "/dev/null", "-d", k.root, "-S", k.version,
		"--show-depends", "-a", "virtio_pci", "9pnet_virtio", "9p")
	var modules []string
	for line := range strings.Lines(out) {
		if path, ok := strings.CutPrefix(strings.TrimSpace(line), "insmod "); ok && !slices.Contains(modules, path) {
			modules = append(modules, path)
		}
	}
	return modules, err
}

// initramfs packs busybox, the boot modules and the script of tests, and returns the archive's path.
func (k kernel) initramfs(ctx context.Context, repo, work, tests string) (string, error) {
	modules, err := k.bootModules(ctx)
	if err != nil {
		return "", err
	}
	files := map[string][]byte{"init": initScript, "tests": []byte(tests)}
	if files["bin/busybox"], err = os.ReadFile("/bin/busybox"); err != nil {
		return "", err
	}
	var names []string
	for _, path := range modules {
		name := filepath.Base(path)
		names = append(names, name)
		if files[name], err = os.ReadFile(path); err != nil {
			return "", err
		}
	}
	files["settings"] = fmt.Appendf(nil, "repo=%s\nkernel_root=%s\nboot_modules=%s\n",
		quote(repo), quote(k.root), quote(strings.Join(names, " ")))

	dir, archive := filepath.Join(work, "initramfs"), filepath.Join(work, "initramfs.cpio")
	if err := os.MkdirAll(filepath.Join(dir, "bin"), 0o755); err != nil {
		return "", err
	}
	for name, data := range files {
		if err := os.WriteFile(filepath.Join(dir, name), data, 0o755); err != nil {
			return "", err
		}
	}
	_, err = output(ctx, "sh", "-c", `cd "$1" && find . | busybox cpio -o -H newc >"$2"`, "sh", dir, archive)
	return archive, err
}

// qemu returns the command that boots the kernel, with or without network cards. The tests' output is its own.
func (k kernel) qemu(ctx context.Context, initramfs, console string, cards bool) *exec.Cmd {
	program, machine := "qemu-system-x86_64", []string(nil)
	if cards {
		// Debian 12's own QEMU cuts a card's IPv6 aggregates wrongly. A newer one is unpacked
		// beside the kernel, and serves only here because it is slower.
		unpacked := filepath.Join(k.root, "usr", "bin", program)
		if _, err := os.Stat(unpacked); err == nil {
			program, machine = unpacked, []string{"-L", "/usr/share/qemu", "-L", "/usr/share/seabios"}
		}
		machine = append(machine, cardArgs()...)
	}
	cmd := exec.CommandContext(ctx, program,
		// Its clock counts instructions, 4 ns each, so a busy host does not look like a hung agent.
		"-accel", "tcg", "-icount", "shift=2", "-m", "2048",
		"-nodefaults", "-nic", "none", "-display", "none", "-no-reboot",
		"-serial", "file:"+console, "-serial", "stdio",
		"-virtfs", "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap",
		"-kernel", filepath.Join(k.root, "boot", "vmlinuz-"+k.version), "-initrd", initramfs,
		// Checks and hardening cost emulated time, and so does any clock source but the TSC.
		"-append", "console=ttyS0 quiet panic=-1 oops=panic mitigations=off no_timer_check tsc=reliable cryptomgr.notests init_on_alloc=0",
	)
	cmd.Args = append(cmd.Args, machine...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	return cmd
}
