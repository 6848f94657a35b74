// SPDX-License-Identifier: GPL-2.0

//! Bad sectors in the metadata, and the scrub that finds them.
