# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# The tables that the benchmarks leave in out/bench. Each is a file of lines
# ROW<tab>COLUMN<tab>VALUE, beside its plot if it has one.

RESULTS=$OUT/bench

declare -A TITLES=(
	[traces]="time over a conventional disk's, in one pass"
	[traces-32]="the same at depth 32"
	[traces-simple]="the same at depth 1 with the model simple"
	[longest]="seconds of the longest request of adaptive, by model and depth"
	[steady]="adaptive in the tenth turnover"
	[profile]="where that time goes, over a conventional disk's"
	[steady-16g]="time over a conventional disk's, in the third turnover of 16 GiB"
	[mucache-profile]="where that time of mucache goes"
	[traces-mucache]="mucache in one pass, over a conventional disk's time"
	[indirection]="uniform writes of 4 KiB, in the second turnover"
	[sections]="the same for sblock, by its count of sections"
	[tails]="milliseconds within which 99.9% of requests end"
	[copies]="time of one stream, over a conventional disk's"
	[twenty-streams]="twenty streams at depth 8"
	[headlines]="the papers' results, and ours in modelled time"
	[timestamps]="adaptive at each trace's own times"
	[rates]="MB/s of uniform writes to a full volume, in the tenth turnover"
	[sizes]="what those writes cost by default"
	[sequential]="sequential writes at depth 8"
	[read-back]="rate of a sequential read after random writes, over a conventional disk's"
	[waits]="the longest wait, on small drives"
	[vguard]="Virtual Guard beside a drive that stops to clean"
	[ageing]="ageing"
	[files]="modelled seconds"
	[files-moved]="MiB moved on the disk"
	[streams]="bytes moved on the disk for each of the host's, with all cleaning"
	[streams-host]="MiB that the host got through"
	[larger]="bytes moved on the disk for each of the host's, with all cleaning"
	[scattered]="bytes moved on the disk for each of the host's"
	[trace]="bytes moved on the disk for each of the host's"
	[hits]="rate as a share of dm-linear's"
	[footprint]="a volume on 14 TB"
	[starts]="modelled seconds to start"
)
PLOTTED=' traces rates files streams hits steady-16g indirection tails ageing '

# Usage: keep_tables DIRECTORY
# Moves the tables that are there to RESULTS, prints them and plots them.
keep_tables() {
	local file name
	for file in "$1"/*.tsv; do
		[[ -s $file ]] || continue
		name=$(basename "$file" .tsv)
		mv "$file" "$RESULTS"
		printf '\n%s: %s\n\n' "$name" "${TITLES[$name]}"
		"$TOP/bench/table" "$RESULTS/$name.tsv"
		[[ $PLOTTED == *" $name "* ]] || continue
		{
			echo "<!-- SPDX-License-Identifier: GPL-2.0 -->"
			grep -v 'n/a$' "$RESULTS/$name.tsv" | "$IN_ROOT" out/guest/usr/local/bin/smrsim plot "${TITLES[$name]}"
		} >"$RESULTS/$name.svg"
	done
}
