//! The items that wait for the next batch.

use std::borrow::Cow;
use std::collections::{BTreeMap, VecDeque};

use serde::Deserialize;
use serde_json::value::RawValue;

use super::dedup::{KeyHash, Seen, ValueHash, hash};
use crate::wire::{MAX_CHUNK_BYTES, MAX_STREAMED_ITEM_BYTES, Reason, to_json};

/// A batch's JSON around its group and items.
const BATCH_OVERHEAD: usize = 128;

/// What one batch takes.
#[derive(Clone, Copy)]
pub struct Limits {
    pub items: usize,
    pub bytes: usize,
    pub keep_last: bool,
}

impl Limits {
    pub fn new(max_items: usize, max_bytes: usize, group: &str, keep_last: bool) -> Self {
        let bytes = max_bytes.min(MAX_CHUNK_BYTES).saturating_sub(BATCH_OVERHEAD + to_json(&group).len());
        Self { items: max_items.max(1), bytes, keep_last }
    }
}

/// An item, as the very JSON that was sent: its numbers and the order of its fields never change.
pub struct WindowItem {
    pub json: Box<RawValue>,
    pub key: KeyHash,
    pub value: ValueHash,
}

impl WindowItem {
    /// None unless it is an object with a string `key`.
    pub fn parse(json: Box<RawValue>, hashes_value: bool, knows_redelivery: bool) -> Option<Self> {
        #[derive(Deserialize)]
        struct Head<'a> {
            #[serde(borrow)]
            key: Cow<'a, str>,
            #[serde(borrow)]
            value: Option<&'a RawValue>,
            #[serde(borrow)]
            redelivered_from: Option<&'a RawValue>,
        }
        let head: Head = serde_json::from_str(Some(json.get()).filter(|text| text.starts_with('{'))?).ok()?;
        let value =
            if hashes_value { hash(head.value.map_or("null", RawValue::get)) } else { ValueHash::default() };
        let key = match head.redelivered_from.filter(|_| knows_redelivery) {
            Some(batch_id) => hash(&format!("{batch_id}\0{}", head.key)),
            None => hash(&head.key),
        };
        Some(Self { key, value, json })
    }

    /// With the comma that parts it from the next.
    pub fn size(&self) -> usize {
        self.json.get().len() + 1
    }
}

/// An activity takes a larger item than a stream event holds. Of such a one, only its place in Kafka is kept.
pub fn fit_into_stream(item: &mut Box<RawValue>, group: &str) {
    if item.get().len() + 6 * group.len() > MAX_STREAMED_ITEM_BYTES {
        let mut fields: BTreeMap<String, &RawValue> = serde_json::from_str(item.get()).unwrap_or_default();
        fields.retain(|name, json| {
            ["key", "topic", "partition", "offset", "timestamp"].contains(&name.as_str())
                && json.get().len() < 100 << 10
        });
        fields.insert("value".into(), RawValue::NULL);
        *item = serde_json::value::to_raw_value(&fields).unwrap_or_default();
    }
}

#[derive(Default)]
pub struct OpenWindow {
    /// By order of arrival.
    items: BTreeMap<u64, WindowItem>,
    numbers: foldhash::HashMap<KeyHash, u64>,
    arrivals: u64,
    pub bytes: usize,
    /// When its first item came.
    pub opened_at: Option<u64>,
}

impl OpenWindow {
    pub fn len(&self) -> usize {
        self.items.len()
    }

    fn get(&self, key: &KeyHash) -> Option<&WindowItem> {
        self.items.get(self.numbers.get(key)?)
    }

    /// An item with the same key gives way, and the new one goes last, so that offsets stay in order.
    pub fn push(&mut self, item: WindowItem, at: u64) {
        self.arrivals += 1;
        self.opened_at.get_or_insert(at);
        let replaced =
            self.numbers.insert(item.key, self.arrivals).and_then(|number| self.items.remove(&number));
        self.bytes = self.bytes + item.size() - replaced.map_or(0, |item| item.size());
        self.items.insert(self.arrivals, item);
    }

    /// Takes items from the front until it is full, and then says why. `seen` has the keys of earlier batches.
    pub fn fill(
        &mut self,
        items: &mut VecDeque<WindowItem>,
        at: u64,
        (seen, limits): (&Seen, Limits),
        duplicates: &mut u64,
    ) -> Option<Reason> {
        while let Some(item) = items.pop_front() {
            let twin = self.get(&item.key);
            // With keep_last, a key of an earlier batch comes again only with another value.
            let is_dropped =
                if twin.is_some() { !limits.keep_last } else { seen.has(&item.key, &item.value) };
            if !is_dropped
                && self.len() > 0
                && self.bytes + item.size() - twin.map_or(0, WindowItem::size) > limits.bytes
            {
                items.push_front(item);
                return Some(Reason::MaxBytes);
            }
            *duplicates += u64::from(is_dropped || twin.is_some());
            if !is_dropped {
                self.push(item, at);
            }
            if self.len() >= limits.items {
                return Some(Reason::MaxItems);
            } else if self.len() > 0 && self.bytes >= limits.bytes {
                return Some(Reason::MaxBytes);
            }
        }
        None
    }

    pub fn take(&mut self) -> impl Iterator<Item = WindowItem> + use<> {
        std::mem::take(self).items.into_values()
    }
}
