# shellcheck shell=bash
# Durable writes from 64 clients, against bare SQLite with a commit for each write, and guests'
# reads meanwhile. The ratio depends on the disk, so set TMPDIR to the one that you will use.
source bench/lib.sh

# SYNC_DELAY_US stands in for a slower disk, on SQLite: each sync of either side takes that much more.
if [[ -v SYNC_DELAY_US ]]; then
  ENGINES=sqlite
  WRAPPER=(strace -Dfqq --seccomp-bpf -o /dev/null -e trace=fsync -e "inject=fsync:delay_exit=$SYNC_DELAY_US")
fi

# writes CLIENTS
writes() {
  taskset -c $LOAD_CORE "$BIN/examples/writes" --seconds "$RUN_SECONDS" --connections "$1" \
    -- 8000 "$(<"$FIRSTLIGHT_DATA_DIR/admin.token")" "$DOCUMENT"
}

# commit_each same-rows|least
commit_each() {
  taskset -c $SERVER_CORE "${WRAPPER[@]}" "$BIN/examples/commit_each" "$1" "$WORK/peer-$1.db" \
    "$RUN_SECONDS" "$DOCUMENT"
}

reads_during_writes() {
  writes 64 >>"$WORK/write-rates" &
  spread_load 8000 /metadata
  wait $!
}

# measure_reads LABEL
measure_reads() {
  compare_load "$1: reads during writes, against reads alone" \
    "reads_during_writes; spread_load 8000 /metadata"
  echo "  writes/s meanwhile: $(median <"$WORK/write-rates")"
  rm "$WORK/write-rates"
}

dd if=/dev/zero of="$WORK/synced" bs=4k count=1000 conv=fsync status=none
timed "1,000 synced writes to this disk" \
  dd if=/dev/zero of="$WORK/synced" bs=4k count=1000 conv=notrunc oflag=sync status=none

for engine in ${ENGINES:-sqlite postgres}; do
  for DOCUMENT in '{"hostname":"web-1","plan":"small"}' "$(fleet_document)"; do
    label="$engine, ${#DOCUMENT} bytes"
    use_engine "$engine"
    start_firstlight
    make_fleet 1000
    settle_engine
    compare rate "$label: writes/s, against SQLite writing the same rows" "writes 64" "commit_each same-rows"
    compare rate "$label: writes/s, against SQLite writing two rows" "writes 64" "commit_each least"
    compare rate "$label: writes/s, against our own from one client" "writes 64" "writes 1"
    # strace slows every thread of the server, so reads under it would say nothing.
    [[ -v SYNC_DELAY_US ]] || measure_reads "$label"
    stop_firstlight
    drop_engine
    rm "$WORK"/peer-*
  done
done
