# shellcheck shell=bash
# `firstlight image write` beside `zstd | dd` and `qemu-img convert`, with images of 2 GiB.
# The target is a file under TMPDIR, and each run ends with a flush.
source bench/lib.sh
IMAGES=target/bench/images
DISK=$WORK/disk

new_disk() {
  rm -f "$DISK"
  truncate -s "$1" "$DISK"
  sync
}

# milliseconds COMMAND...: how long it takes to write a new disk.
milliseconds() {
  new_disk 2G
  local started=${EPOCHREALTIME/[.,]/}
  "$@"
  echo $(((${EPOCHREALTIME/[.,]/} - started) / 1000))
}

ours() { "${WRAPPER[@]}" "$BIN/firstlight" image write "$1" "$DISK" 2>"$WORK/log" || { cat "$WORK/log" >&2; return 1; }; }
zstd_and_dd() { zstd -dc "$1" | dd of="$DISK" bs=1M iflag=fullblock conv=fsync,notrunc status=none; }
# Past the page cache and out of order, as Ironic runs it. By default it would not flush at all.
qemu_img() { qemu-img convert -n -t none -W -O raw "$1" "$DISK"; }

# peak_memory IMAGE DISK_SIZE: in MB.
peak_memory() {
  local WRAPPER=(/usr/bin/time -f %M -o "$WORK/peak")
  new_disk "$2"
  ours "$1"
  echo $(($(<"$WORK/peak") * 1024 / 1000000))
}

# race LABEL IMAGE PEER
race() {
  compare cost "$1, ms" "milliseconds ours $IMAGES/$2" "milliseconds $3 $IMAGES/$2"
  echo "  peak memory: $(peak_memory "$IMAGES/$2" 2G) MB (target: under 128)"
}

race "zstd, mostly zeros (target: 2x)" sparse.zst zstd_and_dd
race "zstd, dense (target: 0.9x)" dense.zst zstd_and_dd
race "qcow2, dense (target: 0.9x)" dense.qcow2 qemu_img
race "qcow2, compressed clusters (target: 0.9x)" compressed.qcow2 qemu_img

for _ in {1..10}; do cat $IMAGES/sparse.zst; done >"$WORK/tenfold.zst"
echo "zstd, 20 GiB, peak memory: $(peak_memory "$WORK/tenfold.zst" 20G) MB (target: under 128)"

read -r after_install sent silence <target/bench/handover
echo "UEFI with the network first, to the installed kernel, in seconds (target: 4x)"
awk -v after="$after_install" -v sent="$sent" -v silence="$silence" 'BEGIN {
  printf "  with no answer: %s\n", silence
  printf "  from the reboot after the install: %s, %.1fx\n", after, silence / after
  printf "  from a later power-on, sent to its disk: %s, %.1fx\n", sent, silence / sent
}'
