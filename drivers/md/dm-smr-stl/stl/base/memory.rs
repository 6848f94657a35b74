// SPDX-License-Identifier: GPL-2.0

//! Where tables come from.

use core::ops::DerefMut;

/// An allocation failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NoMemory;

/// A source of arrays. It is all that the pools and the maps need of a platform.
pub trait Memory: Sized {
    /// An array whose length is fixed when it is made.
    type Array<T: Send>: DerefMut<Target = [T]> + Send;

    /// Makes an array of `len` default values.
    fn array<T: Default + Send>(&self, len: usize) -> Result<Self::Array<T>, NoMemory>;
}
