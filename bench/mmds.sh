#!/usr/bin/env bash
# firstlight mmds: memory and idle CPU with many VMs, a session's time against nginx, the delay of
# a change, a neighbour's time during a flood, and a large document on a link that loses frames.
# shellcheck source=bench/lib.sh
source bench/lib.sh

VMS=${VMS:-1000}
ADDRESS=169.254.169.254
SOCKET=$WORK/api.sock
mount -t tmpfs tmpfs /run
echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6

# About 1 KB, as an EC2 instance's tree is.
DATA=$(jq -nc '{key: "", latest: {"meta-data":
  ({"ami-id": "ami-12345678"} + ([range(24) | {"key-\(.)": ("value " * 5)}] | add))}}')

# add_guest NAME: a namespace, behind a veth of the same name.
add_guest() {
  ip netns add "$1"
  ip link add name "$1" up type veth peer name eth0 netns "$1"
  # Without TIME-WAIT, so that the client never has to search for a free port.
  inside "$1" sh -c 'cd /proc/sys/net; echo 0 >ipv4/tcp_max_tw_buckets; echo 1 >ipv6/conf/default/disable_ipv6'
  printf '%s\n' 'address add 192.0.2.2/24 dev eth0' 'link set eth0 up' 'route add default dev eth0' |
    ip -netns "$1" -batch -
}

inside() { taskset -c $LOAD_CORE nsenter "--net=/run/netns/$1" "${@:2}"; }

# put PATH BODY: one call, in curl's configuration format.
put() { printf 'next\nunix-socket %s\nfail\nrequest PUT\nurl http://localhost%s\ndata %s\n' "$SOCKET" "$1" "$2"; }

# vm ID DEVICE VERSION: the calls that make a VM.
vm() {
  put "/vms/$1/network-interfaces/eth0" "{\"iface_id\":\"eth0\",\"host_dev_name\":\"$2\"}"
  put "/vms/$1/mmds/config" "{\"network_interfaces\":[\"eth0\"],\"version\":\"$3\"}"
  put "/vms/$1/mmds" "@$WORK/data.json"
}

run_calls() { tail -n +2 | "$@" curl -q -sS --fail-early --config -; }
resident_kb() { awk '$1 == "VmRSS:" { print $2 }' "/proc/$PID/status"; }
kernel_kb() { awk '/^(SUnreclaim|VmallocUsed|Percpu):/ { sum += $2 } END { print sum }' /proc/meminfo; }
wakeups() { awk '/ctxt_switches/ { sum += $2 } END { print sum }' "/proc/$PID"/task/*/status; }
session() { inside "$1" "$BIN/examples/mmds_load" session $ADDRESS; }

echo "$DATA" >"$WORK/data.json"
taskset -c $SERVER_CORE "$BIN/firstlight" mmds --api-sock "$SOCKET" --mmds-size-limit 2MB 2>"$WORK/log" &
PID=$!
until [[ -S $SOCKET ]]; do kill -0 $PID && sleep 0.01; done

add_guest ours
vm default ours V2 | run_calls
session ours >/dev/null

# Without ARP, since the kernel's neighbour table holds 1,024 entries for all namespaces together.
add_guest many
for ((n = 0; n < VMS; n++)); do echo "link add tap$n up type veth peer name vm$n netns many"; done | ip -batch -
for ((n = 0; n < VMS; n++)); do echo "link set vm$n arp off up"; done | ip -netns many -batch -
sleep 2
resident=$(resident_kb) kernel=$(kernel_kb) started=$(date +%s%3N)
for ((n = 0; n < VMS; n++)); do vm "vm$n" "tap$n" V1; done | run_calls
echo "attaching $VMS VMs: $(($(date +%s%3N) - started)) ms"
kernel=$(($(kernel_kb) - kernel))
answers=$(for ((n = 0; n < VMS; n++)); do
  printf 'next\ninterface if!vm%s\nheader Connection:close\nurl http://%s/latest/meta-data/ami-id\n' $n $ADDRESS
done | run_calls inside many | grep -o ami-12345678 | wc -l)
((answers == VMS)) || { echo "only $answers of $VMS VMs were answered" >&2; exit 1; }
echo "memory for each VM, after a request from each: $((($(resident_kb) - resident) * 1024 / VMS)) B resident," \
  "and $((kernel * 1024 / VMS)) B in the kernel (machine-wide, so noisy)"

# The runtime's helper threads end after 10 s.
sleep 12
before=$(wakeups)
sleep 5
echo "wake-ups in 5 idle seconds: $(($(wakeups) - before))"

add_guest nginx
ip address add $ADDRESS peer 192.0.2.2 dev nginx
start_nginx $ADDRESS:80 "location = / { return 204; }
  location = /latest/api/token { return 200 $(printf '%048d' 0); }
  location = /latest/meta-data/ami-id { return 200 ami-12345678; }"
compare cost "token and GET on new connections, microseconds, against nginx" "session ours" "session nginx"

read -r middle high longest < <(inside ours "$BIN/examples/mmds_load" watch $ADDRESS "$SOCKET")
echo "PATCH to watcher, microseconds: median $middle, 99th percentile $high, longest $longest"

add_guest noisy
vm noisy noisy V1 | run_calls
nsenter --net=/run/netns/noisy taskset -c $LOAD_CORE \
  wrk -t1 -c60 -d60s -H 'Accept: application/json' http://$ADDRESS/ >/dev/null &
flood=$!
echo "token and GET while another VM keeps 60 connections busy: $(session ours) microseconds"
kill $flood

jq -nc '[range(160000)]' >"$WORK/data.json"
vm noisy noisy V1 | run_calls
megabyte() {
  for ((run = 0; run < PAIRS; run++)); do
    inside noisy curl -q -fsS -o /dev/null -w '%{time_total}\n' -H 'Accept: application/json' http://$ADDRESS/
  done | median
}
echo "1 MB document: $(megabyte) s"
# Drops a frame if a random word is below a twentieth of 2^32.
inside noisy tc qdisc add dev eth0 clsact
for side in ingress egress; do
  inside noisy tc filter add dev eth0 $side bpf da bytecode '4,32 0 0 4294963256,53 1 0 214748365,6 0 0 2,6 0 0 0'
done
echo "1 MB document with 5% loss each way: $(megabyte) s"

started=$(date +%s%3N)
kill $PID && wait $PID
echo "stopping: $(($(date +%s%3N) - started)) ms"
