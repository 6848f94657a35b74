// SPDX-License-Identifier: GPL-2.0

//! Bad sectors among the data, and torn ones.
