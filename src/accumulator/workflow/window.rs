//! The items that wait for the next batch.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::value::RawValue;

use super::dedup::{KeyHash, ValueHash, hash};
use crate::wire::MAX_STREAMED_ITEM_BYTES;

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

    pub fn get(&self, key: &KeyHash) -> Option<&WindowItem> {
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

    pub fn take(&mut self) -> impl Iterator<Item = WindowItem> + use<> {
        std::mem::take(self).items.into_values()
    }
}
