#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The manual has every option, status key and flag that there is, and no others.
#
# Guest: --cpus 1

# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

MANUAL=$SELFTESTS/../Documentation

# Usage: agree WHAT EXISTING_FILE DOCUMENTED_WORDS
agree() {
	local differences
	differences=$(awk 'FILENAME != "-" { exists[$1]; next }
		NF { documented[$1] }
		END {
			for (word in exists) if (!(word in documented)) print word " is not documented"
			for (word in documented) if (!(word in exists)) print word " does not exist"
		}' "$2" - <<<"$3") || return
	[[ -s $2 ]] || fail "found no $1" || return
	[[ -z $differences ]] || fail "$1: ${differences//$'\n'/; }"
}

# Usage: terms HEADING PAGE...
# Prints what is defined under each heading that begins so: the first word of each literal
# that is a term of a definition list, or fills the first cell of a table's row.
terms() {
	(cd "$MANUAL" && awk -v heading="^$1" '
		/^(===+|---+)$/ { within = previous ~ heading }
		{ previous = $0; sub(/  .*/, "") }
		within && /^``[^`]+``(, ``[^`]+``)*$/ {
			count = split($0, parts, "``")
			for (i = 2; i < count; i += 2) { sub(/ .*/, "", parts[i]); print parts[i] }
		}' "${@:2}")
}

# Usage: ask_layout LAYOUT
# Adds its options to the file `options`, and the keys of its status to `keys`.
ask_layout() {
	use_layout "$1"
	null_disk
	refused "expected one of ([a-z_ ]+)" "0 8192 smr-stl $LAYOUT $UNIT $DISK 2 colour blue"
	echo "${BASH_REMATCH[1]// /$'\n'}" >>options
	CAPACITY=8192
	create_volume
	read_status
	printf '%s\n' "${!STATUS[@]}" >>keys
	remove_volume
	remove_disks
}

# Usage: options_agree PAGE...
options_agree() {
	agree "options" options "$(terms Options "$@")"
}

# Usage: keys_agree PAGE...
keys_agree() {
	agree "status keys" keys "$(terms Status "$@")"
}

# Usage: help_of COMMAND...
# Prints its help, and that of every command below it.
help_of() {
	local text line listing=0
	text=$("$@" -h)
	echo "$text"
	while IFS= read -r line; do
		if [[ $line != ' '* ]]; then
			listing=0
			[[ $line != Commands: ]] || listing=1
		elif ((listing)) && [[ $line =~ ^\ \ ([a-z-]+) && ${BASH_REMATCH[1]} != help ]]; then
			help_of "$@" "${BASH_REMATCH[1]}"
		fi
	done <<<"$text"
}

# Prints the long and short flags in its input, but for those that every program has.
flags_in() {
	grep -oP '(?<![\w-])--[a-z][a-z-]*|(^ +|``)\K-[a-zA-Z]\b' | grep -vxE -- '--help|--version|-h|-V'
}

# Usage: ask_tool TOOL
ask_tool() {
	help_of "$1" >help
	flags_in <help >flags
}

# Usage: flags_agree TOOL
flags_agree() {
	agree "flags of $1" flags "$(grep -v '^ *dmsetup ' "$MANUAL/$1.rst" | flags_in)"
}

# Usage: notices COMPLAINT PAGE SED_SCRIPT COMMAND...
# COMMAND must fail with that complaint, on a copy of the page that the script has changed.
notices() {
	sed "$3" "$MANUAL/$2" >"$2"
	MANUAL=$WORK fails "${@:4}"
	expect "the complaint" "$(<"$WORK/failure")" '~' "$1"
}

test_the_reference_has_the_options_and_status_keys_of_adaptive() {
	ask_layout adaptive
	options_agree smr-stl.rst
	keys_agree smr-stl.rst
}

test_the_papers_page_adds_those_of_the_other_layouts() {
	local layouts layout
	null_disk
	refused "expected ([a-z, -]+)" "0 8192 smr-stl shingle $UNIT $DISK"
	IFS=', ' read -ra layouts <<<"${BASH_REMATCH[1]/ or / }"
	remove_disks
	for layout in "${layouts[@]}"; do
		ask_layout "$layout"
	done
	options_agree smr-stl.rst papers.rst
	keys_agree smr-stl.rst papers.rst
}

test_the_flags_of_smradm() {
	ask_tool smradm
	flags_agree smradm
}

test_the_flags_of_smrsim() {
	ask_tool smrsim
	flags_agree smrsim
}

test_every_alert_names_a_metric_that_exists() {
	local metrics named metric
	use_layout adaptive
	null_disk
	create_volume
	metrics=$(smradm status --prometheus)
	named=$(grep -oE 'smr_stl_[a-z_]+' "$MANUAL/operating.rst")
	for metric in $named; do
		[[ $metrics == *"# TYPE $metric "* ]] || fail "$metric does not exist"
	done
}

test_a_wrong_page_is_noticed() {
	ask_layout adaptive
	notices 'map_size is not documented' smr-stl.rst '/^..map_size </d' options_agree smr-stl.rst
	notices 'colour does not exist' smr-stl.rst 's/^\(..\)streams </\1colour </' options_agree smr-stl.rst
	notices 'fronts is not documented' smr-stl.rst '/^..fronts/d' keys_agree smr-stl.rst
	notices 'backs does not exist' smr-stl.rst 's/^\(..\)fronts/\1backs/' keys_agree smr-stl.rst

	smradm repair -h | flags_in >flags
	notices '--dry-run is not documented' smradm.rst 's/--dry-run//' flags_agree smradm
	notices '--wet-run does not exist' smradm.rst 's/--dry-run/--wet-run/' flags_agree smradm
}

run_tests "$@"
