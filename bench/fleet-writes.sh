# shellcheck shell=bash
# Durable writes of 4 KB from 64 clients, against bare SQLite with a commit for each write, and
# guests' reads meanwhile. The ratio depends on the disk, so set TMPDIR to the one that you will use.
source bench/lib.sh

DOCUMENT=$(fleet_document)

# writes CLIENTS
writes() {
  taskset -c $LOAD_CORE "$BIN/examples/writes" --seconds "$RUN_SECONDS" --connections "$1" \
    -- 8000 "$(<"$FIRSTLIGHT_DATA_DIR/admin.token")" "$DOCUMENT"
}

commit_each() {
  taskset -c $SERVER_CORE "$BIN/examples/commit_each" "$WORK/peer.db" "$RUN_SECONDS" "$DOCUMENT"
}

reads_during_writes() {
  writes 64 >>"$WORK/write-rates" &
  spread_load 8000 /metadata
  wait $!
}

for engine in ${ENGINES:-sqlite postgres}; do
  use_engine "$engine"
  start_firstlight --database "$FIRSTLIGHT_DATABASE"
  make_fleet 1000
  compare "$engine: writes/s, against bare SQLite" "writes 64" commit_each
  compare "$engine: writes/s, against our own from one client" "writes 64" "writes 1"
  compare_load "$engine: reads during writes, against reads alone" \
    reads_during_writes "spread_load 8000 /metadata"
  echo "  writes/s meanwhile: $(median <"$WORK/write-rates")"
  stop_firstlight
  rm "$WORK/write-rates" "$WORK"/peer.db*
done
