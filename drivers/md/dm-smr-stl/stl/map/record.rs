// SPDX-License-Identifier: GPL-2.0

//! A home as a record of the journal. The record has a tail only if the home has a front, or is not
//! in one piece.

use super::mapping::{Home, Pieces, ZoneMapping};
use crate::stl::base::{HomeId, Sectors, Span, ZoneId};
use crate::stl::format::codec::{Reader, Writer};
use crate::stl::format::record::Record;
use crate::stl::plan::sizes::PIECES_BYTES;

const FRONT_BYTES: usize = 8 + PIECES_BYTES;

fn put_pieces(out: &mut Writer<'_>, pieces: &Pieces) {
    out.u32(pieces.count() as u32);
    for Span { start, len } in pieces.iter() {
        out.u32(start.0 as u32).u32(len.0 as u32);
    }
}

fn sectors(fields: &mut Reader<'_>) -> Option<Sectors> {
    Some(Sectors(fields.u32()?.into()))
}

fn take_pieces(fields: &mut Reader<'_>) -> Option<Pieces> {
    (0..fields.u32()?).try_fold(Pieces::default(), |pieces, _| {
        let (start, len) = (sectors(fields)?, sectors(fields)?);
        pieces.with(Span { start, len })
    })
}

/// Adds a home's record, or returns false if there is no room.
pub(super) fn encode(home: HomeId, Home { base, front }: Home, out: &mut Writer<'_>) -> bool {
    let mut bytes = [0; PIECES_BYTES + FRONT_BYTES];
    let mut more = Writer(&mut bytes);
    if let Some(base) = base.filter(|base| front.is_some() || !base.pieces.is_plain()) {
        put_pieces(&mut more, &base.pieces);
    }
    if let Some(front) = front {
        put_pieces(
            more.u32(front.zone.0).u32(front.valid.0 as u32),
            &front.pieces,
        );
    }
    let len = (PIECES_BYTES + FRONT_BYTES).saturating_sub(more.room());
    let record = Record::Home {
        home,
        zone: base.map(|base| base.zone),
        valid: base.map_or(Sectors::ZERO, |base| base.valid),
        more: bytes.get(..len).unwrap_or_default(),
    };
    record.encode(out)
}

/// The home that the fields of a record give, unless they are malformed.
pub(super) fn decode(zone: Option<ZoneId>, valid: Sectors, more: &[u8]) -> Option<Home> {
    let (mut fields, mut home) = (Reader(more), Home::default());
    let Some(zone) = zone else {
        return (valid.is_zero() && more.is_empty()).then_some(home);
    };
    let pieces = match more {
        [] => Pieces::plain(valid),
        _ => take_pieces(&mut fields)?,
    };
    home.base = Some(ZoneMapping {
        zone,
        valid,
        pieces,
    });
    if !fields.0.is_empty() {
        home.front = Some(ZoneMapping {
            zone: ZoneId(fields.u32()?),
            valid: sectors(&mut fields)?,
            pieces: take_pieces(&mut fields)?,
        });
    }
    fields.0.is_empty().then_some(home)
}
