# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# The replays behind each modelled table. A work names its cells, and bench/model runs them.

MODEL_WORKS=(traces longest timestamps steady sizes sequential read_back waits)
MODELLED=(adaptive mucache eregion sblock)
LONGEST='.latency_ms.max / 1000'
GIB=1073741824

model_traces() {
	local trace layout
	for trace in "${TRACES[@]}"; do
		for layout in "${MODELLED[@]}"; do
			cell traces "${trace##*/}" "$layout" .slowdown "$trace" --layout "$layout" --timing queued
			cell traces-32 "${trace##*/}" "$layout" .slowdown "$trace" --layout "$layout" --timing queued --depth 32
			cell traces-simple "${trace##*/}" "$layout" .slowdown "$trace" --layout "$layout"
		done
	done
}

model_longest() {
	local trace depth timing
	for trace in "${TRACES[@]}"; do
		for timing in queued simple; do
			for depth in 1 8; do
				cell longest "${trace##*/}" "$timing, $depth" "$LONGEST" "$trace" --layout adaptive --timing $timing --depth $depth
			done
		done
	done
}

model_timestamps() {
	local trace run
	for trace in "${TRACES[@]}"; do
		run=("$trace" --layout adaptive --timing queued --timestamps)
		cell timestamps "${trace##*/}" 'busy, %' '.busy * 100' "${run[@]}"
		cell timestamps "${trace##*/}" 'conventional, %' '.conventional_busy * 100' "${run[@]}"
		cell timestamps "${trace##*/}" 'p99, ms' '.latency_ms.p99 | round' "${run[@]}"
		cell timestamps "${trace##*/}" 'conventional, ms' '.conventional_latency_ms.p99 | round' "${run[@]}"
	done
}

# The drive has a fifth of its zones, and so by default a fifth of the log and of the map.
model_steady() {
	local trace run part
	for trace in "${TRACES[@]}"; do
		run=("$trace" --layout adaptive --timing queued --steady-state --conventional 105 --sequential 10326)
		cell steady "${trace##*/}" slowdown .steady_slowdown "${run[@]}"
		cell steady "${trace##*/}" 'bytes moved' .steady_io_amplification "${run[@]}"
		cell steady "${trace##*/}" 'longest, s' "$LONGEST" "${run[@]}"
		cell steady "${trace##*/}" 'slowdown at 32' .steady_slowdown "${run[@]}" --depth 32
		cell steady "${trace##*/}" 'longest at 32' "$LONGEST" "${run[@]}" --depth 32
		for part in host merges compaction journal; do
			cell profile "${trace##*/}" $part ".steady_profile | .$part.seconds / .conventional.seconds" "${run[@]}"
		done
	done
}

# Usage: write_size ROW KIBIBYTES MAP_KIBIBYTES
# The drive, its log, the map and the SSD are a fortieth of their real size.
write_size() {
	local small=(--workload uniform --size "$2k" --layout adaptive --timing queued --steady-state
		--conventional 13 --sequential 1291 -o "map_size=$3k")
	local rate=".steady_requests_per_second * $2 * 1024 / 1e6"
	cell rates "$1" conventional '.host_written_bytes / .conventional_seconds / 1e6' "${small[@]}"
	cell rates "$1" default "$rate" "${small[@]}"
	cell rates "$1" 'log of 5%' "$rate" "${small[@]}" --cache-size 5%
	cell rates "$1" 'SSD of 1 TB' "$rate" "${small[@]}" --cache-dev 23841m
	cell sizes "$1" 'GiB before' "40 * .written_before_background_bytes / $GIB" "${small[@]}"
	cell sizes "$1" slowdown .steady_slowdown "${small[@]}"
	cell sizes "$1" 'bytes moved' .steady_io_amplification "${small[@]}"
	cell sizes "$1" 'longest, s' "$LONGEST" "${small[@]}"
}

# That map has a fortieth of the entries of the default, which are wider.
model_sizes() {
	local size map=2020
	write_size '4 KiB, twice the map' 4 $((2 * map))
	for size in 4 16 64 256; do
		write_size "$size KiB" $size $map
	done
	for size in 1 4; do
		write_size "$size MiB" $((size * 1024)) $map
	done
}

# Usage: stream_row ROW STREAMS KIBIBYTES
# It writes 300 GiB, which is over twice the log.
stream_row() {
	local run=(--workload sequential --streams "$2" --size "$3k" --depth 8 --requests $((300 * GIB / 1024 / $3))
		--layout adaptive --timing queued)
	cell sequential "$1" slowdown .slowdown "${run[@]}"
	cell sequential "$1" 'bytes moved' .io_amplification "${run[@]}"
	cell sequential "$1" 'longest, s' "$LONGEST" "${run[@]}"
}

model_sequential() {
	local streams
	for streams in 1 20 32 48; do
		stream_row "$streams at once" $streams 1024
	done
	stream_row '48, in 128 KiB' 48 128
	stream_row '48, in 4 MiB' 48 4096
}

# A quarter of 4 GiB is written.
model_read_back() {
	local size run
	for size in 4 16 256; do
		run=(--workload uniform --size "${size}k" --span 4g --requests $((1048576 / size)) --read-back 4g
			--layout adaptive --timing queued)
		cell read-back "$size KiB" 'at once' .read_back_ratio "${run[@]}"
		cell read-back "$size KiB" 'after 30 minutes idle' .read_back_ratio "${run[@]}" --idle 1800
		cell read-back "$size KiB" 'busy, s' '.idle.busy_seconds | round' "${run[@]}" --idle 1800
	done
}

model_waits() {
	local size run=(--workload uniform --layout adaptive --timing queued --steady-state --turnovers 2)
	for size in 4 16; do
		cell waits "hc680 of 600 zones, 6 of them the log" "$size MiB" "$LONGEST" \
			"${run[@]}" --drive hc680 --conventional 6 --sequential 594 --size "${size}m"
		cell waits "st8000 of 932 zones, 2 of them the log" "$size MiB" "$LONGEST" \
			"${run[@]}" --drive st8000 --conventional 2 --sequential 930 --size "${size}m"
	done
}
