# shellcheck shell=bash
# GET /metadata on both engines, with 100,000 instances and callers on 1,000 addresses, against
# nginx serving the same bytes from one file.
source bench/lib.sh

INSTANCES=${INSTANCES:-100000}
start_nginx 127.0.0.1:8080

for engine in ${ENGINES:-sqlite postgres}; do
  use_engine "$engine"
  start_firstlight
  timed "$engine: applying $INSTANCES instances" make_fleet "$INSTANCES"
  stop_firstlight
  settle_engine
  timed "$engine: ready after" start_firstlight
  curl -fsS --interface 127.1.0.0 -o "$WORK/www/metadata" http://127.0.0.1:8000/metadata
  chmod -R a+rX "$WORK/www"
  compare_load "$engine: 1,000 cached records, on kept-alive connections" \
    "spread_load 8000 /metadata --peer 8080 --connections 1000"
  compare_load "$engine: a connection for each request" "spread_load 8000 /metadata --peer 8080 --close"
  echo "$engine: peak memory: $(memory_mb "$FIRSTLIGHT_PID") MB"
  stop_firstlight

  # A cache of any use would answer some of a pass over all instances.
  start_firstlight --trusted-proxies 127.0.0.0/8 --cache-size 1MiB
  compare_load "$engine: every request a cache miss" \
    "spread_load 8000 /metadata --peer 8080 --forwarded --addresses $INSTANCES"
  stop_firstlight
done
