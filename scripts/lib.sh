# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Paths and helpers shared by the scripts that build and boot the guest.

# When Debian no longer offers this kernel, the newest backports kernel whose
# image, headers and source agree takes its place.
DEFAULT_KERNEL=7.3.4+deb13-amd64
# The kernel that the guest boots: a release, or a series such as 7.2.
: "${SMR_KERNEL:=$DEFAULT_KERNEL}"
: "${SMR_CACHE:=${XDG_CACHE_HOME:-$HOME/.cache}/smr-stl}"
[[ $DEFAULT_KERNEL != "$SMR_KERNEL".* ]] || SMR_KERNEL=$DEFAULT_KERNEL
export SMR_KERNEL SMR_CACHE

TOP=$(realpath "$(dirname "${BASH_SOURCE[0]}")/..")
# A Debian 13 tree: the build environment, and the guest's root file system.
ROOT=$SMR_CACHE/root
# That kernel's source and Rust metadata. Any other than the default has a folder
# of its own, which in-root mounts in the default's place.
KERNEL=$ROOT/opt/kernel
[[ $SMR_KERNEL == "$DEFAULT_KERNEL" ]] || KERNEL+=-$SMR_KERNEL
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

# Usage: once NAME KEY DESCRIPTION COMMAND...
# Runs the step unless it has already succeeded with this key.
once() {
	local stamp=$ROOT/opt/stamps/$1 key=$2
	shift 2
	[[ -f $stamp && $(<"$stamp") == "$key" ]] && return
	rm -f "$stamp"
	step "$@"
	echo "$key" >"$stamp"
}

root_apt() {
	"$IN_ROOT" env DEBIAN_FRONTEND=noninteractive \
		apt-get --yes --no-install-recommends -o Dpkg::Options::=--force-unsafe-io "$@"
}

# The release that scripts/setup installed.
kernel_release() {
	cat "$KERNEL/release"
}

# Usage: kbuild FOLDER ARGUMENT...
# Runs Kbuild on the module for the guest's kernel, with its output in out/FOLDER.
kbuild() {
	# Every kernel is at the same path, so Kbuild cannot tell one from another.
	[[ ! -f $OUT/$1/release ]] || cmp -s "$KERNEL/release" "$OUT/$1/release" || rm -rf "${OUT:?}/$1"
	mkdir -p "$OUT/$1"
	cp "$KERNEL/release" "$OUT/$1"
	"$IN_ROOT" make -C /opt/kernel/build -j"$(nproc)" M=/src/drivers/md/dm-smr-stl \
		MO="/src/out/$1" KERNELRELEASE="$(kernel_release)" CONFIG_DM_SMR_STL=m "${@:2}"
}
