#!/usr/bin/env bash
# Network boot: the script route and a large image against nginx, TFTP against dnsmasq and atftpd,
# one download for many machines, and a burst of DISCOVERs.
source bench/lib.sh

MAC=52:54:00:00:00:01
SCRIPT="http://127.0.0.1/_/ipxe?arch=1&mac=$MAC"
IMAGE_MB=256
LOADER_MB=16

# Machines sit across a veth pair with Ethernet's MTU.
mount -t tmpfs tmpfs /run
ip netns add machine
ip link add server type veth peer name eth0 netns machine
ip address add 10.9.0.1/24 dev server
ip address add 10.9.0.3/24 dev server
ip address add 10.9.0.4/24 dev server
ip link set server up
ip -n machine address add 10.9.0.2/24 dev eth0
ip -n machine link set eth0 up
ip -n machine route add default dev eth0
on_machine() { ip netns exec machine taskset -c $LOAD_CORE "$@"; }

# sendfile speeds nginx up on an image, and slows it down on a script.
start_nginx 127.0.0.1:8080 "location = / { return 204; } location /image { sendfile on; }
  location /mirror/ { sendfile on; alias $WORK/www/; access_log $WORK/mirror.log; }"
head -c ${IMAGE_MB}M /dev/urandom >"$WORK/www/image"
head -c ${LOADER_MB}M /dev/urandom >"$WORK/www/loader"

# start_netboot KERNEL: sets FIRSTLIGHT_PID, and KERNEL_URL to where machines fetch it.
start_netboot() {
  taskset -c $SERVER_CORE "$BIN/firstlight" netboot boot "$1" "$WORK/www/loader" \
    --cmdline "console=ttyS0 quiet" --ipxe-efi64 "$WORK/www/loader" \
    --file-cache-dir "$WORK/cache" 2>>"$WORK/log" &
  FIRSTLIGHT_PID=$!
  wait_for_url "$SCRIPT"
  KERNEL_URL=$(curl -sf "$SCRIPT" | awk '$1 == "kernel" { print $4 }')
}

# download_speed URL: MB/s over eight downloads in a row.
download_speed() {
  local urls=()
  for _ in {1..8}; do urls+=(-o /dev/null "$1"); done
  taskset -c $LOAD_CORE curl -sf -w '%{size_download} %{time_total}\n' "${urls[@]}" |
    awk -v size=$((IMAGE_MB << 20)) '$1 != size { exit 1 } { bytes += $1; seconds += $2 }
      END { printf "%d\n", bytes / seconds / 1e6 }'
}

# tftp_speed SERVER NAME [OPTION]...: MB/s, for a file that must arrive intact.
tftp_speed() {
  local started=$EPOCHREALTIME
  on_machine atftp --option "blksize 1468" "${@:3}" --get -r "$2" -l /run/fetched "$1" &>>"$WORK/log"
  awk -v from="$started" -v to="$EPOCHREALTIME" -v size=$((LOADER_MB << 20)) \
    'BEGIN { printf "%.1f\n", size / (to - from) / 1e6 }'
  cmp /run/fetched "$WORK/www/loader"
}

start_netboot "$WORK/www/image"
curl -sf "$SCRIPT" >"$WORK/www/script"
compare rate "boot script, requests/s against nginx" \
  "requests_per_second '$SCRIPT'" "requests_per_second http://127.0.0.1:8080/script"
compare rate "$IMAGE_MB MB local image, MB/s against nginx" \
  "download_speed '$KERNEL_URL'" "download_speed http://127.0.0.1:8080/image"
read -r offers milliseconds < <(on_machine "$BIN/examples/discover_load" 1000)
echo "1000 DISCOVERs at once: $offers offers in $milliseconds ms"
stop_firstlight

start_netboot http://127.0.0.1:8080/mirror/image
urls=()
for _ in {1..200}; do urls+=(-o /dev/null "$KERNEL_URL"); done
taskset -c $LOAD_CORE curl -f --no-progress-meter --parallel --parallel-immediate \
  --parallel-max 200 -w '%{size_download}\n' "${urls[@]}" >"$WORK/sizes" &
machines=$!
while kill -0 $machines 2>/dev/null; do
  memory_mb "$FIRSTLIGHT_PID" RssAnon
  sleep 0.05
done >"$WORK/memory"
echo "200 machines at once: $(grep -cx $((IMAGE_MB << 20)) "$WORK/sizes") whole images," \
  "$(grep -c '" 200 ' "$WORK/mirror.log") upstream download," \
  "at most $(sort -n "$WORK/memory" | tail -1) MB of anonymous memory"
# nginx gets the very same file, since how a file was written changes how fast it is sent.
ln "$(find "$WORK/cache" -type f -size ${IMAGE_MB}M)" "$WORK/www/image-cached"
chmod a+r "$WORK/www/image-cached"
compare rate "$IMAGE_MB MB cached image, MB/s against nginx" \
  "download_speed '$KERNEL_URL'" "download_speed http://127.0.0.1:8080/image-cached"
stop_firstlight

jq -n --arg mac $MAC --arg www "$WORK/www" '{
  profiles: [{name: "p", kernel: "\($www)/image", initrd: ["\($www)/loader"], cmdline: "ds={{ metadata_url }}"}],
  instances: [{name: "m", macs: [$mac], boot: {profile: "p"}}]}' >"$WORK/fleet.json"
start_firstlight --apply "$WORK/fleet.json" --file-root "$WORK/www" --boot-networks 127.0.0.0/8
curl -sf "${SCRIPT/.1/.1:8000}" >"$WORK/www/ticketed"
compare rate "boot script from the inventory, requests/s against nginx" \
  "requests_per_second '${SCRIPT/.1/.1:8000}'" "requests_per_second http://127.0.0.1:8080/ticketed"
stop_firstlight

# Each server takes port 69 on one address.
taskset -c $SERVER_CORE dnsmasq --no-daemon --conf-file=/dev/null --port=0 --bind-interfaces \
  --listen-address=10.9.0.3 --enable-tftp --tftp-root="$WORK/www" 2>>"$WORK/log" &
taskset -c $SERVER_CORE target/bench/atftpd/usr/sbin/atftpd --daemon --no-fork --bind-address 10.9.0.4 \
  --logfile /dev/null "$WORK/www" &
taskset -c $SERVER_CORE "$BIN/firstlight" netboot boot "$WORK/www/image" --listen-addr 10.9.0.1 \
  --ipxe-efi64 "$WORK/www/loader" --file-cache-dir "$WORK/cache" 2>>"$WORK/log" &
wait_for_url http://10.9.0.1/
compare rate "TFTP, MB/s against dnsmasq" "tftp_speed 10.9.0.1 $MAC/2" "tftp_speed 10.9.0.3 loader"
# dnsmasq does not take that option.
compare rate "TFTP with windowsize 8, MB/s against atftpd" \
  "tftp_speed 10.9.0.1 $MAC/2 --option 'windowsize 8'" \
  "tftp_speed 10.9.0.4 loader --option 'windowsize 8'"
