# shellcheck shell=bash
# Sourced by each benchmark. scripts/bench runs those in namespaces, whose end stops every server.
set -euo pipefail
# Otherwise a command that fails inside $(...) goes unnoticed, and its time counts as speed.
shopt -s inherit_errexit
((BASHPID == 1)) || { echo "Run this through scripts/bench." >&2; exit 1; }
ip link set lo up

SERVER_CORE=0
LOAD_CORE=1
PAIRS=${PAIRS:-5}
RUN_SECONDS=${RUN_SECONDS:-3}
# A command that start_firstlight puts before the server's.
WRAPPER=()
WORK=$(mktemp -d)
chmod 755 "$WORK"
trap 'rm -rf "$WORK"' EXIT
ulimit -n "$(ulimit -Hn)"
export FIRSTLIGHT_DATA_DIR=$WORK/data

median() { sort -g | awk '{ value[NR] = $1 } END { print value[int((NR + 1) / 2)] }'; }

# report rate|cost LABEL: reads a line for each pair, with our figure and the peer's. Above 1 is
# always in our favour: a rate is ours over the peer's, and a cost is the peer's over ours.
report() {
  awk -v kind="$1" 'NF != 2 || $1 + 0 <= 0 || $2 + 0 <= 0 { print "no figures: " $0 >"/dev/stderr"; exit 1 }
    { print (kind == "rate" ? $1 / $2 : $2 / $1), $1, $2 }' | sort -g >"$WORK/pairs"
  local ratio lowest highest verdict
  ratio=$(cut -d' ' -f1 "$WORK/pairs" | median)
  lowest=$(head -1 "$WORK/pairs" | cut -d' ' -f1)
  highest=$(tail -1 "$WORK/pairs" | cut -d' ' -f1)
  # Within a twentieth, or with pairs on both sides of 1, the difference is noise.
  verdict=$(awk -v ratio="$ratio" -v lowest="$lowest" -v highest="$highest" 'BEGIN {
    if ((ratio >= 0.95 && ratio <= 1.05) || (lowest <= 1 && highest >= 1)) print "on a par, at " }')
  printf '%s: %s%.2fx, from %.2f to %.2f (ours %s, peer %s)\n' "$2" "$verdict" "$ratio" "$lowest" "$highest" \
    "$(cut -d' ' -f2 "$WORK/pairs" | median)" "$(cut -d' ' -f3 "$WORK/pairs" | median)"
}

# compare rate|cost LABEL OURS PEER: runs two commands in turn, each of which prints one number.
compare() {
  local pair ours peer
  for ((pair = 0; pair < PAIRS; pair++)); do
    ours=$(eval "$3")
    peer=$(eval "$4")
    echo "$ours $peer"
  done >"$WORK/figures"
  report "$1" "$2" <"$WORK/figures"
}

# requests_per_second URL [WRK_OPTION]...: fails unless every reply was a success.
requests_per_second() {
  taskset -c $LOAD_CORE wrk -t1 -c64 -d"${RUN_SECONDS}s" "${@:2}" "$1" |
    awk '/Non-2xx|Socket errors/ { print > "/dev/stderr"; failed = 1 }
         /^Requests\/sec/ { printf "%d\n", $2 } END { exit failed }'
}

# wait_for_url URL: waits up to a minute for any reply.
wait_for_url() {
  local try
  for ((try = 0; try < 6000; try++)); do
    curl -s -o /dev/null "$1" && return
    sleep 0.01
  done
  echo "$1 does not answer" >&2
  return 1
}

# memory_mb PID [FIELD]: a field of /proc/PID/status, by default the peak resident size.
memory_mb() { awk -v field="${2:-VmHWM}:" '$1 == field { printf "%d\n", $2 / 1024 }' "/proc/$1/status"; }

# start_firstlight [FLAG]...: serves on port 8000, and sets FIRSTLIGHT_PID.
start_firstlight() {
  taskset -c $SERVER_CORE "${WRAPPER[@]}" "$BIN/firstlight" serve --listen 127.0.0.1:8000 "$@" \
    2>>"$WORK/log" &
  FIRSTLIGHT_PID=$!
  wait_for_url http://127.0.0.1:8000/healthz/readiness || { cat "$WORK/log" >&2; return 1; }
}

stop_firstlight() { kill "$FIRSTLIGHT_PID" && wait "$FIRSTLIGHT_PID"; }

# start_nginx [LISTEN] [DIRECTIVES]: serves $WORK/www, tuned for static files, with no access log.
start_nginx() {
  local listen=${1:-127.0.0.1:8080}
  mkdir -p "$WORK/www"
  cat >"$WORK/nginx.conf" <<CONF
daemon off; worker_processes 1; pid $WORK/nginx.pid; error_log stderr;
events { worker_connections 4096; }
http {
  access_log off; autoindex on; keepalive_requests 100000000; open_file_cache max=100;
  client_body_temp_path $WORK/nginx-body;
  server { listen $listen backlog=4096; root $WORK/www; ${2:-} }
}
CONF
  taskset -c $SERVER_CORE nginx -e stderr -c "$WORK/nginx.conf" &
  wait_for_url "http://$listen/"
}

# The example's Equinix record, padded to 4 KB.
fleet_document() {
  jq -c '.metadata | del(.id, .hostname) | .customdata.notes = ""
    | .customdata.notes = "x" * (4070 - (tojson | length))' examples/equinix-record.json
}

# make_fleet COUNT: stores that many copies of that record in the running server. Instance N has
# the address 127.1.0.0 + N.
make_fleet() {
  local document first batch=20000
  document=$(fleet_document)
  for ((first = 0; first < $1; first += batch)); do
    REST=${document:1} awk -v first=$first -v end=$((first + batch < $1 ? first + batch : $1)) 'BEGIN {
      printf "{\"instances\":["
      for (n = first; n < end; n++)
        printf "%s{\"name\":\"m%d\",\"addresses\":[\"127.%d.%d.%d\"],\"metadata\":{\"hostname\":\"m%07d\",%s}",
          (n > first ? "," : ""), n, 1 + int(n / 65536), int(n / 256) % 256, n % 256, n, ENVIRON["REST"]
      print "]}"
    }' | admin_curl /admin/v1/apply --data-binary @- >/dev/null
  done
}

# admin_curl PATH [CURL_OPTION]...
admin_curl() {
  curl -sS --fail-with-body -H "Authorization: Bearer $(<"$FIRSTLIGHT_DATA_DIR/admin.token")" \
    "${@:2}" "http://127.0.0.1:8000$1"
}

# spread_load PORT PATH [OPTION]...: load from many of make_fleet's addresses, which wrk cannot
# make. Prints requests per second, then the 99th percentile in microseconds. See `load --help`.
spread_load() {
  taskset -c $LOAD_CORE "$BIN/examples/load" --seconds "$RUN_SECONDS" "$@"
}

# compare_load LABEL COMMAND: the command prints our two figures from spread_load, then the peer's.
compare_load() {
  local pair
  for ((pair = 0; pair < PAIRS; pair++)); do eval "$2" | xargs; done >"$WORK/loads"
  cut -d' ' -f1,3 "$WORK/loads" | report rate "$1, requests/s"
  cut -d' ' -f2,4 "$WORK/loads" | report cost "  p99, microseconds"
}

# timed LABEL COMMAND...
timed() {
  local started=${EPOCHREALTIME/[.,]/}
  "${@:2}"
  echo "$1: $(((${EPOCHREALTIME/[.,]/} - started) / 1000)) ms"
}

# use_engine sqlite|postgres: gives start_firstlight an empty store. PostgreSQL keeps its default
# settings, and shares the server's core.
use_engine() {
  export FIRSTLIGHT_DATABASE=sqlite:$WORK/store.db
  [[ $1 == postgres ]] || return 0
  local bin as_postgres=(setpriv --reuid postgres --regid postgres --clear-groups env -C /)
  bin=$(dirname "$(printf '%s\n' /usr/lib/postgresql/*/bin/postgres | sort -V | tail -1)")
  install -d -m 700 -o postgres "$WORK/postgres"
  "${as_postgres[@]}" "$bin/initdb" --auth trust --no-locale -E UTF8 --no-sync "$WORK/postgres" >/dev/null
  taskset -c $SERVER_CORE "${as_postgres[@]}" "$bin/pg_ctl" -s -D "$WORK/postgres" \
    -l "$WORK/postgres/log" -o "-h 127.0.0.1 -k $WORK/postgres" start
  FIRSTLIGHT_DATABASE=postgres://postgres@127.0.0.1/postgres
}

# settle_engine: does now the housekeeping that a bulk load would set off during a measurement.
settle_engine() {
  [[ $FIRSTLIGHT_DATABASE != postgres* ]] || psql -Xq "$FIRSTLIGHT_DATABASE" -c 'VACUUM ANALYZE' -c CHECKPOINT
  sync
}

# drop_engine: removes what use_engine made.
drop_engine() {
  [[ $FIRSTLIGHT_DATABASE != postgres* ]] || {
    kill -INT "$(head -1 "$WORK/postgres/postmaster.pid")"
    while [[ -e $WORK/postgres/postmaster.pid ]]; do sleep 0.1; done
  }
  rm -rf "$WORK"/store.db* "$WORK/postgres"
}
