// SPDX-License-Identifier: GPL-2.0

//! The engine's behaviour on the drive model. The bench checks every read of every test.

mod adaptive;
mod admin;
mod bad_sectors;
mod blocks;
mod cache_dev;
mod cache_moves;
mod cleaning;
mod common;
mod crash_points;
mod discards;
mod eregion;
mod faults;
mod fronts;
mod gathering;
mod hc620;
mod holes;
mod idle;
mod metadata;
mod promotion;
mod queueing;
mod records;
mod rescue;
mod sblock;
mod starting;
mod streams;
mod table_line;
mod torture;
mod transient;
mod vguard;
mod zeros;
