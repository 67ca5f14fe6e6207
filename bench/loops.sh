# shellcheck shell=bash
# Our bodyless HTTP loop against hyper's, in the same server. It stays only while it earns a tenth.
source bench/lib.sh

# The second sends a connection to hyper. The first is as long, and means nothing.
PLAIN='X-Padding1: keep-alive, TE'
HYPER='Connection: keep-alive, TE'
WATCHERS=10000

cpu_ticks() { awk '{ print $14 + $15 }' "/proc/$FIRSTLIGHT_PID/stat"; }

# per_cpu_second PATH HEADER: requests for each second of the server's CPU time.
per_cpu_second() {
  local before rate
  before=$(cpu_ticks)
  rate=$(requests_per_second "http://127.0.0.1:8000$1" -H "$2")
  echo $((rate * RUN_SECONDS * $(getconf CLK_TCK) / ($(cpu_ticks) - before)))
}

# watchers_mb HEADER: in a new server, so that no memory is reused.
watchers_mb() {
  start_firstlight >&2
  taskset -c $LOAD_CORE "$BIN/examples/watchers" --header "$1" \
    -- $WATCHERS "$FIRSTLIGHT_PID" "$(<"$FIRSTLIGHT_DATA_DIR/admin.token")" | awk '/idle/ { print $4 }'
  stop_firstlight
}

start_firstlight
make_fleet $WATCHERS
# wrk calls from this address.
admin_curl /admin/v1/instances/m0 -X PATCH -d '{"addresses": ["127.1.0.0", "127.0.0.1"]}' >/dev/null
for path in /metadata /latest/meta-data/instance-id; do
  compare rate "GET $path, requests for each CPU second, against hyper" \
    "per_cpu_second $path '$PLAIN'" "per_cpu_second $path '$HYPER'"
done
stop_firstlight
compare cost "$WATCHERS idle watchers, MB, against hyper" "watchers_mb '$PLAIN'" "watchers_mb '$HYPER'"
