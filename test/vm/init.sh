#!/bin/busybox sh
# The virtual machine's first process. /settings defines repo, kernel_root and boot_modules.
/bin/busybox --install -s /bin
. /settings
set -e
trap 'poweroff -f' EXIT

mkdir -p /proc /dev /shared /host
mount -t proc proc /proc
mount -t devtmpfs dev /dev
for module in $boot_modules; do insmod "/$module"; done

mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 host /shared
mount --bind /shared /host
mount -t proc proc /host/proc
mount -t sysfs sys /host/sys
mount -t devtmpfs dev /host/dev
mount -t tmpfs tmp /host/tmp
mount -t tmpfs run /host/run
# The repository may be under /tmp.
mkdir -p "/host$repo"
mount --bind "/shared$repo" "/host$repo"

# The kernel loads the modules that a test turns out to need.
cat >/load <<LOAD
#!/bin/sh
exec chroot /host /sbin/modprobe -C /dev/null -d "$kernel_root" "\$@"
LOAD
chmod +x /load
echo /load >/proc/sys/kernel/modprobe
# Loading these on demand would stall the first test, and nothing asks for tun.
/load -a tun veth bridge nf_tables nft_fwd_netdev sch_ingress cls_bpf sch_netem
ip link set lo up

# The second serial port carries the tests' output. Closing it waits until all has been sent.
stty -F /dev/ttyS1 -opost
chroot /host /bin/sh -s </tests >/dev/ttyS1 2>&1
