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
for system in proc:proc sysfs:sys devtmpfs:dev tmpfs:run; do
    mount -t "${system%:*}" "${system%:*}" "/guest/${system#*:}"
done
export PATH=/usr/sbin:/usr/bin:/sbin:/bin
chroot /guest /bin/tar --extract --keep-directory-symlink --directory / </packages.tar

# systemd starts the tests, and nothing that this machine has enabled. It is not in a container here.
rm -rf /guest/etc/systemd/system/*.wants /guest/etc/fstab /guest/.dockerenv
# This unit would empty /tmp, where the workspace may lie.
ln -s /dev/null /guest/etc/systemd/system/systemd-tmpfiles-setup.service
cp /tests /guest/run/tests
cat >/guest/etc/systemd/system/tests.service <<END
[Unit]
SuccessAction=poweroff-immediate
FailureAction=poweroff-immediate

[Service]
ExecStart=/bin/sh /run/tests
Environment=WEIR_EMULATED=1
StandardOutput=file:/dev/console
END
exec /busybox switch_root /guest /lib/systemd/systemd --unit=tests.service --show-status=no
