# Shared by the scripts in this folder and by .ci/run.

# sudo often drops Go from the PATH.
command -v go >/dev/null || PATH=$PATH:/usr/local/go/bin

# install_packages installs those of the Debian packages that are missing, and
# keeps them from starting services.
install_packages() {
	local missing=() package
	for package; do
		dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
	done
	[ ${#missing[@]} = 0 ] && return
	echo "installing ${missing[*]}" >&2
	if [ ! -e /usr/sbin/policy-rc.d ]; then
		printf '#!/bin/sh\nexit 101\n' >/usr/sbin/policy-rc.d
		chmod +x /usr/sbin/policy-rc.d
		local hold=/usr/sbin/policy-rc.d
	fi
	local status=0
	{ apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "${missing[@]}"; } >/dev/null || status=$?
	[ -z "${hold:-}" ] || rm "$hold"
	return $status
}

cache=${XDG_CACHE_HOME:-$HOME/.cache}/braid-tools

# go_tool NAME PACKAGE VERSION prints the path of a Go program, which it builds once.
go_tool() {
	[ -x "$cache/$1-$3/$1" ] || GOBIN=$cache/$1-$3 go install "$2@v$3" >&2 || return
	echo "$cache/$1-$3/$1"
}

# nfpm_tool prints the path of nfpm, which makes the .deb.
nfpm_tool() { go_tool nfpm github.com/goreleaser/nfpm/v2/cmd/nfpm 2.48.0; }

# The programs that the tests drive.
test_packages=(iproute2 iputils-ping iputils-tracepath traceroute iperf3 ethtool nftables iptables conntrack procps
	tshark python3-scapy python3-cryptography prometheus systemd tmux bird2 frr openssl)

# What scripts/qemu needs besides, and the programs that only its kernels can run.
guest_packages=(qemu-system-x86 busybox-static cpio kmod xz-utils zstd
	strongswan-charon strongswan-swanctl libstrongswan-standard-plugins)

# The firewalls whose rulesets scripts/rulesets records.
ruleset_packages=(ufw firewalld dbus nftables iptables)
