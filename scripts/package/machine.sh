# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2154 # `release` is the caller's
#
# A clean Debian 13 in CLEAN, a folder of WORK: making it, running commands in it,
# and booting it. A test that uses one is a list of STAGES.

: "${SMR_VM_TIMEOUT:=7200}"

in_clean() {
	"$TOP/scripts/package/in-clean-root" "$CLEAN" "$@"
}

clean_apt() {
	in_clean apt-get --yes --no-install-recommends "$@"
}

# It has backports among its sources, and starts no service.
make_clean_root() {
	rm -rf "$CLEAN"
	mmdebstrap --variant=apt --skip=chroot/mount/sys --dpkgopt=force-unsafe-io trixie "$CLEAN"
	cp "$ROOT/etc/apt/sources.list.d/backports.list" "$CLEAN/etc/apt/sources.list.d"
	cp --remove-destination /etc/resolv.conf /etc/hosts "$CLEAN/etc/" || true
	printf '#!/bin/sh\nexit 101\n' | install /dev/stdin "$CLEAN/usr/sbin/policy-rc.d"
	clean_apt update
}

make_root_disk() {
	rm -f "$WORK/root.img"
	"$IN_ROOT" --bind "$WORK:/run/host" \
		mkfs.ext4 -q -E lazy_itable_init=0 -d "/run/host/${CLEAN##*/}" /run/host/root.img 8G
}

stop_machine() {
	[[ -n ${machine-} ]] || return 0
	kill -KILL "$machine" 2>/dev/null || true
	wait "$machine" 2>/dev/null || true
	machine=
}

# Usage: INITRD=FILE [APPEND=WORDS] boot STORY DISK...
# Boots CLEAN's kernel `release`, whose guest is to tell STORY. FILE and each DISK.img are in WORK.
boot() {
	local story=$1 disk drives=() accel=(-accel tcg) started=$SECONDS
	local results=$WORK/$story.log console=$WORK/$story.console
	for disk in "${@:2}"; do
		drives+=(-drive "file=/run/host/$disk.img,format=raw,if=none,id=$disk,cache=unsafe"
			-device "virtio-blk,drive=$disk,serial=$disk")
	done
	! { [[ -w /dev/kvm ]] && grep -qwE 'vmx|svm' /proc/cpuinfo; } || accel=(-accel kvm "${accel[@]}")

	say "Booting for $story"
	: >"$results"
	"$IN_ROOT" --bind "$WORK:/run/host" setpriv --pdeathsig KILL \
		qemu-system-x86_64 -nodefaults -no-user-config -display none -no-reboot \
		-machine q35,sata=off -m 3G -smp 1 "${accel[@]}" -cpu max,la57=off,erms=off,fsrm=off,fsrs=off \
		-kernel "/run/host/${CLEAN##*/}/usr/lib/modules/$release/vmlinuz" -initrd "/run/host/$INITRD" \
		-append "console=ttyS0 panic=-1 oops=panic mitigations=off no_timer_check norandmaps \
			systemd.mask=getty.target systemd.mask=timers.target systemd.mask=ldconfig.service \
			systemd.mask=apparmor.service systemd.default_device_timeout_sec=300 systemd.setenv=STORY=$story ${APPEND-}" \
		-serial "file:/run/host/${console##*/}" -serial "file:/run/host/${results##*/}" "${drives[@]}" </dev/null &
	machine=$!
	while kill -0 "$machine" 2>/dev/null && ((SECONDS - started < SMR_VM_TIMEOUT)); do
		! grep -q '^# cut the power' "$results" || break
		sleep 0.2
	done
	stop_machine
	tr -d '\r' <"$results"
	grep -q '^# end of the story' "$results" || die "$story failed: see $console"
	((SECONDS - started < SMR_VM_TIMEOUT)) || die "the guest was still running after $SMR_VM_TIMEOUT s: see $console"
	! grep -aE 'WARNING: |BUG: |Kernel panic|blocked for more than|ordering cycle' "$console" || die "see $console"
}

# Usage: choose_stages [STAGE...]
choose_stages() {
	local stage
	for stage; do
		[[ " ${STAGES[*]} " == *" $stage "* ]] || die "unknown stage $stage: expected one of ${STAGES[*]}"
	done
	(($# == 0)) || STAGES=("$@")
	SMR_NO_TOOLS=1 "$TOP/scripts/setup"
}

run_stages() {
	local stage
	mkdir -p "$WORK"
	exec 9>"$WORK/lock"
	flock 9
	trap stop_machine EXIT
	for stage in "${STAGES[@]}"; do
		"stage_$stage"
	done
	say "Passed: ${STAGES[*]}"
}
