# shellcheck shell=bash
# The static agent's time from start to exit, on a network that swallows packets.
# To compare with LinuxKit's agent, set LINUXKIT_METADATA to a build of its pkg/metadata.
source bench/lib.sh

AGENT=$PWD/target/agent/firstlight-agent
CLOUDS=(aws gcp hetzner openstack scaleway vultr digitalocean equinixmetal metaldata)
PEER=${LINUXKIT_METADATA:-}

# A machine of its own: no disks of this host, and a route into nothing.
mount -t tmpfs tmpfs /run
mount -t tmpfs tmpfs /sys/class/block
mkdir /run/dev
touch /run/dev/null
mount --bind /dev/null /run/dev/null
mount --rbind /run/dev /dev
printf '%s\n' '169.254.169.254 metadata.google.internal' '192.0.2.2 metadata.packet.net' \
  '192.0.2.1 metaldata' >"$WORK/hosts"
mount --bind "$WORK/hosts" /etc/hosts
ip link add hole type veth peer name sink
ip link set hole arp off up
ip link set sink up
ip address add 198.51.100.1/24 dev hole
ip route add default dev hole

# milliseconds PROVIDER COMMAND...: fails unless that provider's userdata was written.
milliseconds() {
  rm -rf /run/config
  local start=$EPOCHREALTIME end
  env -i unshare --uts "${@:2}" 2>>"$WORK/log"
  end=$EPOCHREALTIME
  [[ $(</run/config/provider) == "$1" && -s /run/config/userdata ]] || { cat "$WORK/log" >&2; return 1; }
  awk -v start="$start" -v end="$end" 'BEGIN { printf "%.1f\n", (end - start) * 1000 }'
}

# measure LABEL PROVIDER [ARGUMENT]...
measure() {
  local run
  for ((run = 0; run < PAIRS; run++)); do milliseconds "$2" "$AGENT" "${@:3}"; done >"$WORK/times"
  echo "$1: $(median <"$WORK/times") ms"
}

echo "size: $(stat -c %s "$AGENT") bytes"
USERDATA='{"ssh":{"entries":{"sshd_config":{"content":"Port 22","perm":"0600"}}}}'

mkdir /sys/class/block/vdb
"$BIN/firstlight" metadata create /dev/vdb "$USERDATA"
measure "data disk, every cloud silent" "CDROM /dev/vdb"
rmdir /sys/class/block/vdb

mkdir -p "$WORK/www/get/meta"
echo bench | tee "$WORK/www/index.html" >"$WORK/www/get/meta/hostname"
echo "$USERDATA" >"$WORK/www/get/user"
ip address add 192.0.2.1/32 dev lo
no_proxy='*' start_nginx 192.0.2.1:80 'log_not_found off;'
measure "only the last cloud answers" metaldata
measure "the same, all nine named" metaldata "${CLOUDS[@]}"

if [[ $PEER ]]; then
  # LinuxKit waits for Equinix's address without a time limit, so that one refuses at once.
  ip address add 192.0.2.2/32 dev lo
  compare cost "ms to the last cloud, against LinuxKit" \
    "milliseconds metaldata '$AGENT'" "milliseconds metaldata '$PEER'"
  compare cost "ms to the last cloud, all nine named, against LinuxKit" \
    "milliseconds metaldata '$AGENT' ${CLOUDS[*]}" "milliseconds metaldata '$PEER' ${CLOUDS[*]}"
  compare cost "ms for one named cloud, against LinuxKit" \
    "milliseconds metaldata '$AGENT' metaldata" "milliseconds metaldata '$PEER' metaldata"
fi
