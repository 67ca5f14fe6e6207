# shellcheck shell=bash
# Sourced by the scripts that need Debian packages.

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
    apt-get -qq update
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
