# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Runs commands as the pages give them. COMMANDS is what `commands` printed, and the
# caller's `run_script` is the shell that they are typed into.

# What stands for each of the pages' placeholders.
declare -A MEANING=()

# Usage: given PAGE REGEX...
# Runs the first command of PAGE that matches each REGEX, all in one shell. Each is
# announced by a line that begins "# ran: ", from which the coverage is counted.
given() {
	local pattern word command script=
	for pattern in "${@:2}"; do
		command=$(PATTERN=$pattern awk -F'\t' -v page="$1" \
			'$1 == page && $3 ~ ENVIRON["PATTERN"] { print $3; exit }' "$COMMANDS")
		[[ -n $command ]] || { echo "$1 has no command like $pattern" >&2 && return 1; }
		printf '# ran: %s\t%s\n' "$1" "$command" >&"$LEDGER"
		for word in "${!MEANING[@]}"; do
			command=${command//"$word"/${MEANING[$word]}}
		done
		script+=$command$'\n'
	done
	run_script "$script"
}
