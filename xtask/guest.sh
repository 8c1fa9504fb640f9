#!/busybox sh
# shellcheck shell=dash
# The first process in the guest of `cargo xtask vm`.
/busybox mkdir -p /bin /host /changes /guest
/busybox --install -s /bin
# One that is loaded already, or needs another processor, is no trouble.
while read -r module; do insmod "$module" 2>/dev/null; done </modules

mount -t 9p -o trans=virtio,version=9p2000.L,ro,cache=loose,msize=512000 host /host
mount -t tmpfs changes /changes
mkdir /changes/upper /changes/work
mount -t overlay -o lowerdir=/host,upperdir=/changes/upper,workdir=/changes/work guest /guest
mount -t proc proc /guest/proc
mount -t sysfs sys /guest/sys
mount -t devtmpfs dev /guest/dev
mount -t tmpfs run /guest/run
ln -s /proc/self/fd /guest/dev/fd

export PATH=/usr/sbin:/usr/bin:/sbin:/bin WEIR_EMULATED=1
exec /busybox switch_root /guest /bin/sh -c "$(cat /tests); busybox poweroff -f"
