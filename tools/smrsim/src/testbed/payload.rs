// SPDX-License-Identifier: GPL-2.0

//! Requests and buffers. Each sector that the host writes names its request and its address.

use crate::drive::Sector;
use rustc_hash::FxHasher;
use std::hash::Hasher;
use std::ops::Range;
use std::sync::mpsc::Sender;
use stl::platform::{self, Command, IoResult, Urgency};
use stl::units::Sectors;

const ADDRESS_BITS: u32 = 36;

/// Names a host request. It is below 2^27.
pub type RequestId = u32;

/// A write of this name writes zeros, which take no memory on a drive that is not used.
pub const BLANK: RequestId = 0;

/// What a write puts at an address.
pub fn stamp(write: RequestId, address: u64) -> Sector {
    match write {
        BLANK => Sector::ZERO,
        _ => Sector::Fill((u64::from(write) << ADDRESS_BITS) | address),
    }
}

/// The write and the address that a sector names, unless it is zeros or garbage.
pub fn unstamp(sector: &Sector) -> Option<(RequestId, u64)> {
    match *sector {
        Sector::Fill(word) if word >> ADDRESS_BITS != 0 && word >> 63 == 0 => {
            Some(((word >> ADDRESS_BITS) as u32, word % (1 << ADDRESS_BITS)))
        }
        _ => None,
    }
}

/// A host request, or what is left of one that the fast path has split.
#[derive(Clone, Copy)]
pub(super) struct Part {
    pub(super) id: RequestId,
    pub(super) command: Command,
    pub(super) urgency: Urgency,
}

impl Part {
    pub(super) fn data(self, skip: Sectors, len: Sectors) -> impl Iterator<Item = Sector> {
        let extent = self.command.extent;
        assert!(skip + len <= extent.len, "read beyond a request's data");
        let start = extent.start + skip;
        (start.0..start.0 + len.0).map(move |address| stamp(self.id, address))
    }
}

/// A request that the engine has taken over.
pub struct Request {
    pub(super) part: Part,
    /// What a read has been given.
    pub(super) data: Vec<Sector>,
    pub(super) done: Sender<(Part, IoResult, Vec<Sector>)>,
}

impl platform::Request for Request {
    fn command(&self) -> Command {
        self.part.command
    }

    fn urgency(&self) -> Urgency {
        self.part.urgency
    }

    fn complete(self, result: IoResult) {
        let sent = self.done.send((self.part, result, self.data));
        sent.expect("a volume outlives its requests");
    }
}

/// A buffer, which starts out full of garbage.
pub struct Buffer {
    head: Vec<u8>,
    payload: Vec<Sector>,
}

impl Buffer {
    pub(super) fn new(head: Sectors, payload: Sectors) -> Self {
        Self {
            head: vec![0xa5; head.size()],
            payload: vec![Sector::garbage(0); payload.0 as usize],
        }
    }

    /// The bytes of the head and the sectors of the payload that a run covers.
    fn divide(&self, at: Sectors, len: Sectors) -> (Range<usize>, Range<usize>) {
        let head = Sectors::from_bytes(self.head.len() as u64);
        let end = at + len;
        let payload = (at - head).0 as usize..(end - head).0 as usize;
        (at.min(head).size()..end.min(head).size(), payload)
    }

    fn in_payload(&self, at: Sectors, len: Sectors) -> Range<usize> {
        let (head, payload) = self.divide(at, len);
        assert!(head.is_empty(), "the head was taken for payload");
        payload
    }

    pub(super) fn get(&self, at: Sectors, len: Sectors) -> Vec<Sector> {
        let (head, payload) = self.divide(at, len);
        let mut data = Vec::with_capacity(len.0 as usize);
        data.extend(Sector::split(&self.head[head]));
        data.extend_from_slice(&self.payload[payload]);
        data
    }

    pub(super) fn put(&mut self, at: Sectors, data: &[Sector]) {
        let (head, payload) = self.divide(at, Sectors(data.len() as u64));
        let (first, rest) = data.split_at(data.len() - payload.len());
        Sector::join(first, &mut self.head[head]);
        self.payload[payload].clone_from_slice(rest);
    }

    /// Leaves what a failed read may.
    pub(super) fn spoil(&mut self, at: Sectors, len: Sectors) {
        self.put(at, &vec![Sector::garbage(1); len.0 as usize]);
    }
}

impl platform::Buffer<Request> for Buffer {
    fn head(&mut self) -> &mut [u8] {
        &mut self.head
    }

    fn zero(&mut self, at: Sectors, len: Sectors) {
        let range = self.in_payload(at, len);
        self.payload[range].fill(Sector::ZERO);
    }

    fn copy(&mut self, at: Sectors, request: &Request, skip: Sectors, len: Sectors) {
        let range = self.in_payload(at, len);
        let data = request.part.data(skip, len);
        for (place, sector) in self.payload[range].iter_mut().zip(data) {
            *place = sector;
        }
    }

    fn copy_from(&mut self, at: Sectors, other: &Self, from: Sectors, len: Sectors) {
        let range = self.in_payload(at, len);
        self.payload[range].clone_from_slice(&other.get(from, len));
    }

    fn deliver(&self, at: Sectors, request: &mut Request, skip: Sectors, len: Sectors) {
        assert_eq!(
            request.data.len() as u64,
            skip.0,
            "a read was served out of order"
        );
        request
            .data
            .extend_from_slice(&self.payload[self.in_payload(at, len)]);
    }

    /// The engine only compares these, so a hash of a word for each sector stands in for the CRC.
    fn checksum(&self, at: Sectors, len: Sectors) -> u32 {
        let mut hasher = FxHasher::default();
        for sector in &self.payload[self.in_payload(at, len)] {
            let word = match sector {
                Sector::Fill(word) => *word,
                Sector::Bytes(bytes) => stl::crc32c(&bytes[..]).into(),
            };
            hasher.write_u64(word ^ (word >> ADDRESS_BITS));
        }
        hasher.finish() as u32
    }

    fn may_start_with(&self, at: Sectors, prefix: &[u8]) -> bool {
        let sector = &self.payload[self.in_payload(at, Sectors(1))][0];
        matches!(sector, Sector::Bytes(bytes) if bytes.starts_with(prefix))
    }
}
