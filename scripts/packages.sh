# shellcheck shell=bash
# Sourced by the scripts that need Debian packages or other tools.

# confirm_removals PACKAGE...: names what installing these would remove, and asks if anyone can
# answer. Debian 12's qemu-system-x86, for one, cannot stand beside qemu-utils from backports.
confirm_removals() {
  local removed answer
  removed=$(apt-get --simulate install --no-install-recommends "$@" |
    awk '$1 == "Remv" { printf " %s %s", $2, $3 }')
  [[ $removed ]] || return 0
  echo "To make room for them, apt will REMOVE:$removed" >&2
  [[ -t 0 ]] || return 0
  read -r -p "Go on? [y/N] " answer
  [[ $answer == [yY]* ]] || { echo "Nothing was installed or removed." >&2; return 1; }
}

# install_missing PACKAGE...: installs those that are absent, and starts none of their daemons.
install_missing() {
  local package missing=() sudo=()
  for package in "$@"; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
      missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  echo "Installing Debian packages: ${missing[*]}" >&2
  ((EUID == 0)) || sudo=(sudo)
  "${sudo[@]}" apt-get -qq update
  confirm_removals "${missing[@]}"
  # shellcheck disable=SC2016 # The inner shell expands these.
  "${sudo[@]}" bash -euc '
    # A policy that exits with 101 keeps packages from starting their services.
    policy=/usr/sbin/policy-rc.d
    temporary=()
    trap "rm -f \"\${temporary[@]}\"" EXIT
    if [[ ! -e $policy ]]; then
      temporary+=("$policy")
      printf "#!/bin/sh\nexit 101\n" >$policy
      chmod +x $policy
    fi
    # PostgreSQL would make a cluster, and that would start at the next boot.
    if [[ " $* " == *" postgresql "* ]]; then
      temporary+=(/etc/postgresql-common/createcluster.d/firstlight.conf)
      install -D -m 644 /dev/stdin "${temporary[-1]}" <<<"create_main_cluster = false"
    fi
    export DEBIAN_FRONTEND=noninteractive
    apt-get -qq -o DPkg::Lock::Timeout=300 install --no-install-recommends "$@" >/dev/null
    # Nor shall they start at the next boot.
    for package in "$@"; do
      case $package in
        nginx-light) update-rc.d nginx disable ;;
        pgbouncer) update-rc.d pgbouncer disable ;;
      esac
    done
  ' install "${missing[@]}"
}

# use_tool NAME VERSION [crate]: puts a tool that Debian lacks on the PATH. If it is absent, it goes
# under target/: from conda-forge where there is micromamba, or else, if it is a crate, from source.
use_tool() {
  local prefix=$PWD/target/tools/$1-$2
  PATH=$prefix/bin:$PATH
  command -v "$1" >/dev/null && return
  echo "Installing $1 $2 in $prefix" >&2
  if command -v micromamba >/dev/null; then
    micromamba create --yes --quiet --prefix "$prefix" --channel conda-forge "$1=$2" >&2
  elif [[ ${3:-} == crate ]]; then
    cargo install --locked --debug --root "$prefix" "$1@$2"
  else
    echo "Install $1, or micromamba to fetch it." >&2
    return 1
  fi
}
