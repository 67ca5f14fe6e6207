# shellcheck shell=bash
# A filtered query on a large products file, against sstream-query.
source bench/lib.sh

PEER=target/bench/python-simplestreams/bin/sstream-query
FILTERS=(release=r7 arch=amd64 'ftype~^(disk1.img|squashfs)$')

# make_products NAME PRODUCTS: each product has 50 versions of 6 items, which is 100 kB.
make_products() {
  mkdir -p "$WORK/$1/streams/v1"
  awk -v products="$2" '
    function hex(digits,   text) {
      while (length(text) < digits) text = text sprintf("%04x", int(rand() * 65536))
      return text
    }
    function comma(position) { return position > 1 ? "," : "" }
    BEGIN {
      split("amd64 arm64 ppc64el s390x", arches)
      split("disk1.img squashfs root.tar.xz lxd.tar.xz manifest vmdk", ftypes)
      printf "{\n \"content_id\": \"bench:download\",\n \"format\": \"products:1.0\",\n \"products\": {"
      for (p = 1; p <= products; p++) {
        release = "r" int((p - 1) / 4); arch = arches[(p - 1) % 4 + 1]
        printf "%s\n  \"bench:%s:%s\": {\n   \"arch\": \"%s\",\n   \"release\": \"%s\",\n", comma(p), release, arch, arch, release
        printf "   \"supported\": true,\n   \"versions\": {"
        for (v = 1; v <= 50; v++) {
          printf "%s\n    \"2026%04d\": {\n     \"label\": \"release\",\n     \"items\": {", comma(v), v
          for (i = 1; i <= 6; i++) {
            printf "%s\n      \"%s\": {\n       \"ftype\": \"%s\",\n       \"md5\": \"%s\",\n", comma(i), ftypes[i], ftypes[i], hex(32)
            printf "       \"path\": \"server/releases/%s/release-2026%04d/%s-server-cloudimg-%s-%s\",\n", release, v, release, arch, ftypes[i]
            printf "       \"sha256\": \"%s\",\n       \"size\": %d\n      }", hex(64), rand() * 1e9
          }
          printf "\n     }\n    }"
        }
        printf "\n   }\n  }"
      }
      print "\n }\n}"
    }' >"$(products "$1")"
}

products() { echo "$WORK/$1/streams/v1/products.json"; }

# query ours|peer NAME [WRAPPER]...
query() {
  local command=("$PEER")
  [[ $1 == peer ]] || command=("$BIN/firstlight" streams query)
  "${@:3}" taskset -c "$SERVER_CORE" "${command[@]}" --json "$(products "$2")" "${FILTERS[@]}" >"$WORK/$1.json"
}

# Fails unless the query gave the right answer.
milliseconds() {
  local start=${EPOCHREALTIME/[.,]/} end
  query "$@"
  end=${EPOCHREALTIME/[.,]/}
  cmp "$WORK/$1.json" "$WORK/$2.expected" >&2
  awk -v microseconds=$((end - start)) 'BEGIN { printf "%.1f\n", microseconds / 1000 }'
}

peak_mb() {
  query "$@" /usr/bin/time -f %M -o "$WORK/peak"
  echo $(($(<"$WORK/peak") / 1024))
}

make_products small 200
make_products large 2000
for name in large small; do
  query peer $name
  mv "$WORK/peer.json" "$WORK/$name.expected"
done
echo "$(jq length "$WORK/small.expected") of 60000 items match, in $(($(stat -c %s "$(products small)") / 1000000)) MB"

compare cost "milliseconds, against sstream-query" "milliseconds ours small" "milliseconds peer small"
compare cost "peak memory in MB, against sstream-query" "peak_mb ours small" "peak_mb peer small"
for ((run = 0; run < PAIRS; run++)); do milliseconds ours large; done >"$WORK/times"
echo "ten times the items: $(median <"$WORK/times") ms"
