# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# The replays behind the tables of papers.rst.

# The μCache paper's cache and depth.
mucache_experiments() {
	local trace name layout part run
	for trace in "${TRACES[@]}"; do
		name=${trace##*/} run=("$trace" --timing queued --depth 31 --cache-size 16g --steady-state --turnovers 3)
		for layout in eregion mucache; do
			cell steady-16g "$name" $layout .steady_slowdown "${run[@]}" --layout $layout
		done
		for part in host merges journal; do
			cell mucache-profile "$name" $part ".steady_profile | .$part.seconds / .conventional.seconds" \
				"${run[@]}" --layout mucache
		done
		cell mucache-profile "$name" 'write hits, %' '.write_hit_ratio * 100' "${run[@]}" --layout mucache
		run=("$trace" --layout mucache --timing queued)
		cell traces-mucache "$name" 'promotion copy' .slowdown "${run[@]}"
		cell traces-mucache "$name" 'ms more a miss' '1000 * (.seconds - .conventional_seconds) / .promotions' "${run[@]}"
		cell traces-mucache "$name" 'promotion map' .slowdown "${run[@]}" -o promotion=map
	done
}

# Usage: [TIMING=queued] uniform_row TABLE ROW ZONE_SECTORS REPLAY_ARGUMENT...
# The disk of Cassuto et al.: 307 GB, in zones the size of their regions. PERCENT is 1% of that.
uniform_row() {
	local size=32m
	(($3 > 16384)) || size=8m
	local run=(--workload uniform --timing "${TIMING:-queued}" --steady-state --turnovers 2 --span 256g --max-open 0
		--zone-size "$size" --zone-capacity "$3" --conventional 0 --sequential $((600000000 / $3))
		--cache-size "$PERCENT" "${@:4}")
	cell "$1" "$2" 'writes a second' .steady_requests_per_second "${run[@]}"
	cell "$1" "$2" 'empty seconds' .empty_seconds "${run[@]}"
	cell "$1" "$2" '99%, ms' .latency_ms.p99 "${run[@]}"
	cell "$1" "$2" 'longest, s' "$LONGEST" "${run[@]}"
}

indirection_experiments() {
	local policy count PERCENT=2928m
	local sets=(--layout eregion --unit 64k) blocks=(--layout sblock -o "spare_size=$PERCENT")
	uniform_row indirection '120 sets of 25 MB' 50000 "${sets[@]}" -o sets=120
	uniform_row indirection '600 sets of 5 MB' 10000 "${sets[@]}" -o sets=600
	for policy in tail most cache_tail; do
		uniform_row indirection "destage $policy" 50000 "${blocks[@]}" -o sections=11 -o destage=$policy
	done
	TIMING=simple uniform_row indirection 'tail, under simple' 50000 "${blocks[@]}" -o sections=11 -o destage=tail
	for count in 1 4 11 32; do
		uniform_row sections $count 50000 "${blocks[@]}" -o sections=$count -o destage=tail
	done
}

# Usage: guard_row ROW TURNOVERS REPLAY_ARGUMENT...
# The peer has the bands, the cache and the map of that paper's drive-managed disk. A trace
# overwrites most of what it puts in that map, so it takes many turnovers to fill.
guard_row() {
	local run=("${@:3}" --layout vguard --cache-size 24g)
	local peer=("${@:3}" --layout eregion --cache-size 24g -o map_size=5m -o streams=0 --steady-state --turnovers "$2"
		--zone-size 32m --conventional 0 --sequential 417248)
	cell vguard "$1" 'bands cleaned' .cleaning_cycles "${run[@]}"
	cell vguard "$1" slowdown .slowdown "${run[@]}"
	cell vguard "$1" 'longest, ms' .latency_ms.max "${run[@]}"
	cell vguard "$1" "the peer's bands" .cleaning_cycles "${peer[@]}" --stop-to-clean
	cell vguard "$1" "its longest" .latency_ms.max "${peer[@]}" --stop-to-clean
	[[ $1 != uniform ]] || return 0
	cell tails "$1" vguard .latency_ms.p999 "${run[@]}"
	cell tails "$1" 'peer that stops' .latency_ms.p999 "${peer[@]}" --stop-to-clean
	cell tails "$1" 'peer that goes on' .latency_ms.p999 "${peer[@]}"
}

guard_experiments() {
	local trace
	for trace in "${TRACES[@]}"; do
		guard_row "${trace##*/}" 10 "$trace"
	done
	guard_row uniform 2 --workload uniform --span 500g
}

# Usage: ageing_column COLUMN REPLAY_ARGUMENT...
ageing_column() {
	local run=(--workload ageing --conventional 4 --sequential 369 --requests 900000 "${@:2}")
	cell ageing 'GB written before cleaning' "$1" '(.written_before_cleaning_bytes // .host_written_bytes) / 1e9' "${run[@]}"
	cell ageing 'bytes moved for each' "$1" .io_amplification "${run[@]}"
	cell ageing slowdown "$1" .slowdown "${run[@]}"
	cell ageing 'longest request, ms' "$1" .latency_ms.max "${run[@]}"
}

# Usage: copy_row ROW KIBIBYTES DEPTH
# Each writes the same 128 GiB, since the drive is slower where the spare room lies.
copy_row() {
	local layout
	for layout in sblock caveat strict-append; do
		cell copies "$1" $layout .slowdown --workload sequential --size "$2k" --depth "$3" \
			--requests $((128 * GIB / 1024 / $2)) --layout $layout --conventional 13 --sequential 1291
	done
}

# Usage: streams_row LAYOUT
streams_row() {
	local run=(--workload sequential --streams 20 --depth 8 --requests 307200 --layout "$1")
	cell twenty-streams "$1" slowdown .slowdown "${run[@]}"
	cell twenty-streams "$1" 'bytes moved' .io_amplification "${run[@]}"
	cell twenty-streams "$1" 'longest, s' "$LONGEST" "${run[@]}"
}

model_papers() {
	local size layout
	mucache_experiments
	indirection_experiments
	guard_experiments
	ageing_column caveat --layout caveat -o did=3m
	ageing_column strict-append --layout strict-append -o did=3m
	ageing_column 'on zones' --layout strict-append
	for size in 12 128 512 1024 1540; do
		copy_row "$size KiB" $size 1
		copy_row "$size KiB at depth 8" $size 8
	done
	for layout in adaptive mucache eregion; do
		streams_row $layout
	done
}
