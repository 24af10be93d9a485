//! The host side of the Workflow Streams protocol: a log of events, and who has read how far.

use std::collections::{BTreeMap, VecDeque};

use base64::prelude::*;
use serde::{Deserialize, Serialize};

use crate::wire::batching::hash;
use crate::wire::json_payload;
use crate::wire::stream::{Entry, Event, Page, Poll, Publish, decode_data, encode_data};

const PAGE_BYTES: usize = 1_000_000;
const LARGE_PAGE_BYTES: usize = 1_900_000;
const PIECE_BYTES: usize = 256 << 10;
/// An event's JSON around its topic and data.
const EVENT_OVERHEAD: usize = 48;
const PUBLISHER_TTL_MS: u64 = 15 * 60_000;
const MAX_PUBLISHERS: usize = 1000;
const MAX_TOPIC_BYTES: usize = 1024;
/// A subscriber that has not polled for this long is taken to be gone.
const SUBSCRIBER_TTL_MS: u64 = 10_000;
const MAX_SUBSCRIBERS: usize = 32;

#[derive(Clone, Copy, Deserialize, Serialize)]
struct Publisher {
    sequence: i64,
    seen_at: u64,
}

/// Where a subscriber will read next. Polls bear no identity, so its offset stands for it.
#[derive(Clone, Copy, Deserialize, Serialize)]
struct Cursor {
    offset: u64,
    /// None while its poll is open.
    answered_at: Option<u64>,
}

/// All of this crosses continue-as-new, after [`Host::shrink`].
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Host {
    base_offset: u64,
    log: VecDeque<Entry>,
    /// By a hash of the publisher's ID.
    publishers: BTreeMap<String, Publisher>,
    cursors: Vec<Cursor>,
}

fn size(entry: &Entry) -> usize {
    // A topic's JSON escapes take at most six bytes for one.
    let topic_bytes = if entry.topic.contains(|c: char| c < ' ' || c == '"' || c == '\\') { 6 } else { 1 }
        * entry.topic.len();
    entry.data.len() + topic_bytes + EVENT_OVERHEAD
}

impl Host {
    pub fn head(&self) -> u64 {
        self.base_offset + self.log.len() as u64
    }

    pub fn base_offset(&self) -> u64 {
        self.base_offset
    }

    /// The memory that the log holds.
    pub fn bytes(&self) -> usize {
        self.log.iter().map(|entry| entry.data.capacity() + entry.topic.len() + 2 * size_of::<Entry>()).sum()
    }

    pub fn append(&mut self, topic: &str, json: Vec<u8>) {
        self.log.push_back(Entry { topic: topic.into(), data: encode_data(&json_payload(json)) });
    }

    /// Returns how many entries were left out as malformed. One of those would stop every subscriber.
    pub fn publish(&mut self, publish: Publish, now: u64) -> u64 {
        if !publish.publisher_id.is_empty() {
            let id = BASE64_STANDARD.encode(hash::<12>(&publish.publisher_id));
            if self.publishers.get(&id).is_some_and(|known| publish.sequence <= known.sequence) {
                return 0;
            }
            if self.publishers.len() >= MAX_PUBLISHERS && !self.publishers.contains_key(&id) {
                let oldest = self
                    .publishers
                    .iter()
                    .min_by_key(|(_, publisher)| publisher.seen_at)
                    .map(|(id, _)| id.clone());
                self.publishers.remove(&oldest.unwrap_or_default());
            }
            self.publishers.insert(id, Publisher { sequence: publish.sequence, seen_at: now });
        }
        let expected_head = self.head() + publish.items.len() as u64;
        self.log.extend(
            publish
                .items
                .into_iter()
                .filter(|entry| entry.topic.len() <= MAX_TOPIC_BYTES && decode_data(&entry.data).is_ok()),
        );
        expected_head - self.head()
    }

    /// Starts at the base where the poll's offset is below it.
    pub fn page(&self, poll: &Poll) -> Page {
        let skipped = poll.from_offset.saturating_sub(self.base_offset).min(self.log.len() as u64);
        let mut entries = (self.base_offset + skipped..).zip(self.log.range(skipped as usize..));
        if let Some(start) = poll.data_from
            && let Some((offset, Entry { topic, data })) = entries.next()
        {
            let end = start.saturating_add(PIECE_BYTES).min(data.len());
            let piece =
                Event { topic: topic.clone(), data: data.get(start..end).unwrap_or_default().into(), offset };
            return Page { items: vec![piece], next_offset: offset + 1, more_ready: end < data.len() };
        }
        let (mut items, mut bytes) = (Vec::new(), 0);
        let most_bytes = if poll.large_page { LARGE_PAGE_BYTES } else { PAGE_BYTES };
        for (offset, entry) in
            entries.filter(|(_, entry)| poll.topics.is_empty() || poll.topics.contains(&entry.topic))
        {
            bytes += size(entry);
            if bytes > most_bytes && !items.is_empty() {
                return Page { items, next_offset: offset, more_ready: true };
            }
            items.push(Event { topic: entry.topic.clone(), data: entry.data.clone(), offset });
        }
        Page { items, next_offset: self.head(), more_ready: false }
    }

    /// All from an offset on, or from the base where the offset is below it.
    pub fn into_page(mut self, from_offset: u64) -> Page {
        self.truncate(from_offset);
        let next_offset = self.head();
        let event = |(offset, Entry { topic, data })| Event { topic, data, offset };
        Page {
            items: (self.base_offset..).zip(self.log).map(event).collect(),
            next_offset,
            more_ready: false,
        }
    }

    pub fn truncate(&mut self, offset: u64) {
        let count = offset.clamp(self.base_offset, self.head()) - self.base_offset;
        self.log.drain(..count as usize);
        self.base_offset += count;
    }

    pub fn poll_opened(&mut self, offset: u64) {
        self.move_cursor(offset, false, Cursor { offset, answered_at: None });
    }

    pub fn poll_answered(&mut self, offset: u64, next_offset: u64, now: u64) {
        self.move_cursor(offset, true, Cursor { offset: next_offset, answered_at: Some(now) });
    }

    fn move_cursor(&mut self, offset: u64, was_open: bool, cursor: Cursor) {
        let known = self
            .cursors
            .iter()
            .position(|known| known.offset == offset && known.answered_at.is_none() == was_open);
        if let Some(index) = known.or((self.cursors.len() >= MAX_SUBSCRIBERS).then_some(0)) {
            self.cursors.remove(index);
        }
        self.cursors.push(cursor);
    }

    /// The first offset of the newest events that fit in `bytes`.
    fn tail_start(&self, bytes: usize) -> u64 {
        let sizes = self.log.iter().rev().scan(0, |total, entry| {
            *total += size(entry);
            Some(*total)
        });
        self.head() - sizes.take_while(|total| *total <= bytes).count() as u64
    }

    /// Whether shrinking to `bytes` would drop events that a live subscriber has yet to read.
    pub fn has_reader_behind(&self, bytes: usize, now: u64) -> bool {
        let start = self.tail_start(bytes);
        let is_live = |cursor: &Cursor| cursor.answered_at.is_none_or(|at| now < at + SUBSCRIBER_TTL_MS);
        self.cursors.iter().any(|cursor| cursor.offset.max(self.base_offset) < start && is_live(cursor))
    }

    pub fn shrink(&mut self, bytes: usize, now: u64) {
        self.truncate(self.tail_start(bytes));
        self.publishers.retain(|_, publisher| now < publisher.seen_at + PUBLISHER_TTL_MS);
        self.cursors.retain(|cursor| cursor.answered_at.is_some_and(|at| now < at + SUBSCRIBER_TTL_MS));
    }
}
