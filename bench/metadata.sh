# shellcheck shell=bash
# The guest path with 100,000 instances stored, against nginx serving the same bytes from files.
source bench/lib.sh

start_firstlight
make_fleet "${INSTANCES:-100000}"
# wrk calls from this address.
admin_curl /admin/v1/instances/m0 -X PATCH -d '{"addresses": ["127.1.0.0", "127.0.0.1"]}' >/dev/null
stop_firstlight

started=$(date +%s%N)
start_firstlight
echo "Ready after $((($(date +%s%N) - started) / 1000000)) ms"

ours=http://127.0.0.1:8000
peer=http://127.0.0.1:8080
leaf=/latest/meta-data/instance-id
start_nginx
curl -fsS --create-dirs -o "$WORK/www/metadata" $ours/metadata -o "$WORK/www$leaf" $ours$leaf
chmod -R a+rX "$WORK/www"
compare rate "GET /metadata, $(wc -c <"$WORK/www/metadata") bytes, requests/s" \
  "requests_per_second $ours/metadata" "requests_per_second $peer/metadata"
echo "Peak memory: $(memory_mb "$FIRSTLIGHT_PID") MB"

token=$(curl -fsS -X PUT -H 'X-aws-ec2-metadata-token-ttl-seconds: 3600' $ours/latest/api/token)
header="-H 'X-aws-ec2-metadata-token: $token'"
compare rate "An EC2 leaf with a token, requests/s" \
  "requests_per_second $ours$leaf $header" "requests_per_second $peer$leaf $header"

taskset -c $LOAD_CORE "$BIN/examples/watchers" \
  -- 10000 "$FIRSTLIGHT_PID" "$(<"$FIRSTLIGHT_DATA_DIR/admin.token")"
