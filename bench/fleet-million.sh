# shellcheck shell=bash
# A million instances against a tenth as many: rate, memory and time to ready. Takes 6 GB of disk.
source bench/lib.sh

INSTANCES=${INSTANCES:-1000000}
start_nginx 127.0.0.1:8080

for engine in ${ENGINES:-sqlite}; do
  export FIRSTLIGHT_DATABASE=sqlite:$WORK/small.db
  start_firstlight
  make_fleet $((INSTANCES / 10))
  stop_firstlight
  taskset -c $SERVER_CORE "$BIN/firstlight" serve --listen 127.0.0.1:8001 --data-dir "$WORK/small" 2>>"$WORK/log" &
  small=$!
  wait_for_url http://127.0.0.1:8001/healthz

  use_engine "$engine"
  start_firstlight
  timed "$engine: applying $INSTANCES instances" make_fleet "$INSTANCES"
  stop_firstlight
  settle_engine
  files=("$WORK"/store.db*)
  [[ $engine == sqlite ]] || files=("$WORK/postgres/base")
  echo "$engine: on disk: $(du -csm "${files[@]}" | tail -1 | cut -f1) MB"
  find "${files[@]}" -type f -exec dd if={} iflag=nocache count=0 status=none \;
  timed "$engine: ready, with the files out of the page cache, after" start_firstlight
  stop_firstlight
  timed "$engine: ready after" start_firstlight
  echo "$engine: memory when ready: $(memory_mb "$FIRSTLIGHT_PID") MB"
  curl -fsS --interface 127.1.0.0 -o "$WORK/www/metadata" http://127.0.0.1:8000/metadata
  chmod -R a+rX "$WORK/www"
  compare_load "$engine: 1,000 cached records, against a tenth as many on SQLite" \
    "spread_load 8000 /metadata --peer 8001 --connections 1000"
  stop_firstlight
  start_firstlight --trusted-proxies 127.0.0.0/8
  compare_load "$engine: each request for another instance, against nginx" \
    "spread_load 8000 /metadata --peer 8080 --forwarded --addresses $INSTANCES --first \$((pair * INSTANCES / PAIRS))"
  RUN_SECONDS=$((RUN_SECONDS * 4)) spread_load 8000 /metadata --forwarded --addresses "$INSTANCES" >/dev/null
  echo "$engine: peak memory, with the cache full: $(memory_mb "$FIRSTLIGHT_PID") MB"
  stop_firstlight
  kill $small && wait $small
done
