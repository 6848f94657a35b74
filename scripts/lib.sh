# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Paths and helpers shared by the scripts that build and boot the guest.

# The kernel that the guest boots. When Debian no longer offers it, the newest
# backports kernel whose image, headers and source agree takes its place.
: "${SMR_KERNEL:=7.3.4+deb13-amd64}"
: "${SMR_CACHE:=${XDG_CACHE_HOME:-$HOME/.cache}/smr-stl}"
export SMR_KERNEL SMR_CACHE

TOP=$(realpath "$(dirname "${BASH_SOURCE[0]}")/..")
# A Debian 13 tree: the build environment, and the guest's root file system.
ROOT=$SMR_CACHE/root
# What this checkout builds.
OUT=$TOP/out
IN_ROOT=$TOP/scripts/in-root

say() {
	printf '==> %s\n' "$*" >&2
}

die() {
	printf '%s: %s\n' "${0##*/}" "$*" >&2
	exit 125
}

# Usage: become_root "$@"
become_root() {
	((EUID == 0)) && return
	command -v sudo >/dev/null || die "chroot needs root, and sudo is not installed: run this as root"
	local IFS=, kept=("${!SMR_@}" "${!STL_@}" http_proxy https_proxy no_proxy)
	exec sudo --preserve-env="${kept[*]}" "$0" "$@"
}

# Usage: step DESCRIPTION COMMAND...
# Runs a long command quietly, with a sign of life, and shows its log if it fails.
step() {
	local log pid started=$SECONDS shown=$SECONDS
	say "$1"
	shift
	log=$(mktemp)
	"$@" >"$log" 2>&1 </dev/null &
	pid=$!
	while kill -0 "$pid" 2>/dev/null; do
		sleep 0.2
		if ((SECONDS - shown >= 20)); then
			shown=$SECONDS
			printf '    %3d s  %.70s\n' $((SECONDS - started)) "$(tail -n 1 "$log")" >&2
		fi
	done
	if ! wait "$pid"; then
		tail -n 200 "$log" >&2
		rm -f "$log"
		die "failed: $*"
	fi
	rm -f "$log"
}

# The release that scripts/setup installed.
kernel_release() {
	cat "$ROOT/opt/kernel/release"
}

# Usage: kbuild FOLDER ARGUMENT...
# Runs Kbuild on the module for the guest's kernel, with its output in out/FOLDER.
kbuild() {
	mkdir -p "$OUT/$1"
	"$IN_ROOT" make -C /opt/kernel/build -j"$(nproc)" M=/src/drivers/md/dm-smr-stl \
		MO="/src/out/$1" KERNELRELEASE="$(kernel_release)" CONFIG_DM_SMR_STL=m "${@:2}"
}
