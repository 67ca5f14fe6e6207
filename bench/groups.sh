# shellcheck shell=bash
# A group of 100,000 members: a member's cached read against that of a machine on a server that has
# no groups, and the time that a change to the group takes.
source bench/lib.sh

members=${INSTANCES:-100000}
template='#cloud-config\nfqdn: {{ hostname }}.{{ metadata.domain }}\n'

# put_group DOMAIN [FIELDS]
put_group() {
  admin_curl /admin/v1/groups/all -X PUT -o /dev/null \
    -d "{\"match\": {}, \"metadata\": {\"domain\": \"$1\"}${2:+, $2}}"
}

# time_changes LABEL [FIELDS]: changes the domain five times, and prints the median and the slowest.
time_changes() {
  local change started
  put_group first.example "${2:-}"
  for change in 1 2 3 4 5; do
    started=${EPOCHREALTIME/[.,]/}
    put_group "d$change.example" "${2:-}"
    echo $(((${EPOCHREALTIME/[.,]/} - started) / 1000))
    curl -fsS --interface 127.1.0.0 http://127.0.0.1:8000/metadata | grep -q "d$change.example"
  done >"$WORK/times"
  echo "$1: median $(median <"$WORK/times") ms, slowest $(sort -n "$WORK/times" | tail -1) ms"
}

revision_of_last() { admin_curl "/admin/v1/instances/m$((members - 1))" | jq .status.revision; }

# The peer serves the same bytes from plain records. BASELINE may name an earlier release's program.
start_peer() {
  local rest
  rest=$(fleet_document)
  FIRSTLIGHT_DATABASE=sqlite:$WORK/peer.db taskset -c $SERVER_CORE "${BASELINE:-$BIN/firstlight}" serve \
    --listen 127.0.0.1:8080 --data-dir "$WORK/peer" 2>>"$WORK/log" &
  wait_for_url http://127.0.0.1:8080/healthz/readiness
  jq -n --argjson rest "$rest" '{instances: [range(1000) | ("m" + ("000000\(.)" | .[-7:])) as $host | {
    name: "m\(.)", addresses: ["127.1.\(. / 256 | floor).\(. % 256)"],
    metadata: ($rest + {hostname: $host, domain: "d5.example"}),
    userdata: "#cloud-config\nfqdn: \($host).d5.example\n"}]}' |
    curl -fsS -o /dev/null -H "Authorization: Bearer $(<"$WORK/peer/admin.token")" --data-binary @- \
      http://127.0.0.1:8080/admin/v1/apply
}

start_peer
for engine in ${ENGINES:-sqlite postgres}; do
  echo "-- $engine"
  use_engine "$engine"
  start_firstlight
  make_fleet "$members"
  settle_engine
  before=$(revision_of_last)
  time_changes "Changing its metadata"
  time_changes "The same, with a template to check for each member" "\"userdata_template\": \"$template\""
  [[ $(revision_of_last) == "$before" ]] || { echo "A member was rewritten" >&2; exit 1; }
  for path in /metadata /nocloud/user-data; do
    compare_load "A member's $path" "spread_load 8000 $path --peer 8080 --connections 1000"
  done
  stop_firstlight
  drop_engine
done
