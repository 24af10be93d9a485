//! Which workflow a record goes to. Running workflows depend on this mapping: it must never change.

use std::fmt::Write;

use chrono::{DateTime, Datelike, Timelike};
use sha2::{Digest, Sha256};

use super::spelling::push_hex;
use crate::config::{Piece, Template, Variable};

/// What Temporal's SQL stores hold of an ID or a name.
pub const MAX_ID_BYTES: usize = 255;
const HASH_DIGITS: usize = 32;

/// The values that fill a template.
#[derive(Clone, Copy, Default)]
pub struct Target<'a> {
    pub group: &'a str,
    pub route: &'a str,
    pub topic: &'a str,
    pub shard: u32,
    /// Milliseconds since 1970.
    pub timestamp: i64,
    /// These three name one record.
    pub item: &'a str,
    pub partition: i32,
    pub offset: i64,
}

impl Target<'_> {
    /// Whether `{date}` and `{hour}` mean anything. A record with no timestamp is read as having 0.
    pub fn has_time(&self) -> bool {
        self.timestamp > 0 && DateTime::from_timestamp_millis(self.timestamp).is_some()
    }

    /// A path is not among these values, and adds nothing.
    #[inline]
    pub fn push(&self, piece: &Piece<Variable>, out: &mut String) {
        match piece {
            Piece::Text(text) => out.push_str(text),
            Piece::Hole(Variable::Group) => out.push_str(self.group),
            Piece::Hole(Variable::Route) => out.push_str(self.route),
            Piece::Hole(Variable::Topic) => out.push_str(self.topic),
            Piece::Hole(Variable::Shard) => out.push_str(itoa::Buffer::new().format(self.shard)),
            Piece::Hole(Variable::Item) => out.push_str(self.item),
            Piece::Hole(Variable::Partition) => out.push_str(itoa::Buffer::new().format(self.partition)),
            Piece::Hole(Variable::Offset) => out.push_str(itoa::Buffer::new().format(self.offset)),
            Piece::Hole(Variable::Timestamp) => out.push_str(itoa::Buffer::new().format(self.timestamp)),
            Piece::Hole(unit @ (Variable::Date | Variable::Hour)) => {
                let time = DateTime::from_timestamp_millis(self.timestamp.max(0)).unwrap_or_default();
                let _ = write!(out, "{:04}-{:02}-{:02}", time.year(), time.month(), time.day());
                if *unit == Variable::Hour {
                    let _ = write!(out, "T{:02}", time.hour());
                }
            }
            Piece::Hole(Variable::At(_)) => {}
        }
    }

    /// Replaces `id` with the workflow ID. One that Temporal could not store is cut, and ends in a hash of the whole.
    pub fn workflow_id(&self, template: &Template, id: &mut String) {
        id.clear();
        template.pieces.iter().for_each(|piece| self.push(piece, id));
        // An ID that only looks cut is hashed too, or it could equal one that was.
        let looks_cut = id.len() > HASH_DIGITS && {
            let (head, tail) = id.as_bytes().split_at(id.len() - HASH_DIGITS);
            head.ends_with(b"~") && tail.iter().all(u8::is_ascii_hexdigit)
        };
        if id.len() > MAX_ID_BYTES || looks_cut || id.bytes().any(|byte| byte.is_ascii_control()) {
            let hash = Sha256::digest(id.as_bytes());
            *id = id.replace(|c: char| c.is_ascii_control(), "_");
            id.truncate(id.floor_char_boundary(MAX_ID_BYTES - HASH_DIGITS - 1));
            id.push('~');
            push_hex(id, &hash[..HASH_DIGITS / 2]);
        }
    }
}

/// An item with no key of its own is placed by its offset.
pub fn shard(item_key: Option<&str>, offset: i64, shards: u32) -> u32 {
    if shards <= 1 {
        return 0;
    }
    let Some(key) = item_key else { return offset.rem_euclid(shards.into()) as u32 };
    let hash = Sha256::digest(key.as_bytes());
    u32::from_be_bytes([hash[0], hash[1], hash[2], hash[3]]) % shards
}
