# shellcheck shell=bash
# Durable writes from 64 clients, against bare SQLite with a commit for each write, and guests'
# reads meanwhile. The ratio depends on the disk, so set TMPDIR to the one that you will use.
source bench/lib.sh

# writes CLIENTS
writes() {
  taskset -c $LOAD_CORE "$BIN/examples/writes" --seconds "$RUN_SECONDS" --connections "$1" \
    -- 8000 "$(<"$FIRSTLIGHT_DATA_DIR/admin.token")" "$DOCUMENT"
}

# commit_each same-rows|least
commit_each() {
  taskset -c $SERVER_CORE "$BIN/examples/commit_each" "$1" "$WORK/peer-$1.db" "$RUN_SECONDS" "$DOCUMENT"
}

reads_during_writes() {
  writes 64 >>"$WORK/write-rates" &
  spread_load 8000 /metadata
  wait $!
}

for engine in ${ENGINES:-sqlite postgres}; do
  for DOCUMENT in '{"hostname":"web-1","plan":"small"}' "$(fleet_document)"; do
    label="$engine, ${#DOCUMENT} bytes"
    use_engine "$engine"
    start_firstlight
    make_fleet 1000
    settle_engine
    compare "$label: writes/s, against SQLite writing the same rows" "writes 64" "commit_each same-rows"
    compare "$label: writes/s, against SQLite writing two rows" "writes 64" "commit_each least"
    compare_load "$label: reads during writes, against reads alone" \
      reads_during_writes "spread_load 8000 /metadata"
    echo "  writes/s meanwhile: $(median <"$WORK/write-rates")"
    stop_firstlight
    drop_engine
    rm "$WORK/write-rates" "$WORK"/peer-*
  done
done
