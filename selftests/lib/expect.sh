# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Assertions. A test also fails at the first command that does.

fail() {
	echo "$*" >&2
	return 1
}

# Usage: holds FOUND OPERATOR EXPECTED
# `=` compares words, `~` matches a regular expression, and the rest compare numbers.
holds() {
	case $2 in
	=) [[ $1 == "$3" ]] ;;
	'~') [[ $1 =~ $3 ]] ;;
	*) [[ $1 =~ ^-?[0-9]+$ && $3 =~ ^-?[0-9]+$ ]] && test "$1" "$2" "$3" ;;
	esac
}

# Usage: expect WHAT FOUND OPERATOR EXPECTED
expect() {
	holds "${@:2}" || fail "$1: found '$2', expected $3 '$4'"
}

# Usage: fails COMMAND...
fails() {
	local status=0
	"$@" >"$WORK/failure" 2>&1 || status=$?
	((status > 0 && status < 126)) || fail "exit status $status, expected a failure: $*"
}

# Usage: pause SECONDS
# Under emulation, starting `sleep` takes as long as a short pause.
pause() {
	read -r -t "$1" -u "$SILENCE" || true
}
exec {SILENCE}<> <(:)

# Usage: eventually COMMAND...
# The limit is there to end a test that has gone wrong, not to measure anything.
eventually() {
	local deadline=$((SECONDS + TEST_SECONDS / 4))
	until "$@" 2>/dev/null; do
		if ((SECONDS > deadline)); then
			"$@" || fail "gave up waiting for: $*"
			return
		fi
		pause 0.1
	done
}
