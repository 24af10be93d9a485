//! A chain's next checkpoint, and the events that are committed with it.

use std::collections::HashMap;

use anyhow::Result;
use base64::prelude::*;
use sha2::{Digest, Sha256};

use super::servers::{Copied, Servers};
use super::stuck::{Stuck, StuckReason};
use crate::config::Mirror;
use crate::temporal::{Inheritance, Successor};
use crate::wire::Source;
use crate::wire::checkpoint::{CLOSED_TOPIC, Checkpoint, Closed, OUTCOME_TOPIC};
use crate::wire::outcome::Outcome;
use crate::wire::reference::is_reference;
use crate::wire::stream::{self, Event, Page};
use crate::wire::{JSON_PLAIN, MESSAGE_TYPE, to_json};

/// A page's events that are in external storage are fetched up to this, and one more.
const STORED_BYTES: usize = 4 << 20;

const AVRO: &str = "binary/avro";

/// Turns an event's JSON into the bytes to write.
pub type Encoder = Box<dyn Fn(&[u8]) -> Result<Vec<u8>> + Send + Sync>;

pub struct CopyRules {
    pub settings: Mirror,
    /// By stream topic.
    pub encoders: HashMap<String, Encoder>,
}

/// Checkpoints hold this. It covers the payload's bytes, since its metadata may be written in any order.
pub fn fingerprint(event: &Event) -> String {
    let data = stream::decode_data(&event.data).unwrap_or_default().data;
    BASE64_STANDARD.encode(&Sha256::new_with_prefix(&event.topic).chain_update(data).finalize()[..12])
}

#[derive(Clone)]
pub struct Draft<'a> {
    rules: &'a CopyRules,
    pub next: Checkpoint,
    pub events: Vec<Copied>,
    stored_bytes: usize,
    /// The description of a gap, where it passes one.
    pub gap: Option<String>,
}

impl<'a> Draft<'a> {
    pub fn new(rules: &'a CopyRules, chain: Checkpoint) -> Self {
        Self { rules, next: chain, events: Vec::new(), stored_bytes: 0, gap: None }
    }

    /// Takes at most `most` events, and none from one that cannot be written. Returns whether the run has more.
    pub async fn take_page(
        &mut self,
        page: &Page,
        most: usize,
        servers: &mut impl Servers,
    ) -> Result<bool, Stuck> {
        let (from, first) =
            (self.next.offset, page.items.first().map_or(page.next_offset, |event| event.offset));
        if first > from {
            let last = first - 1;
            self.gap =
                Some(format!("stream offsets {from} to {last} were truncated before they could be copied"));
        }
        let wanted = &self.rules.settings.stream_topics;
        let mut stopped_at = None;
        for event in page.items.iter().filter(|event| wanted.is_empty() || wanted.contains(&event.topic)) {
            if self.events.len() >= most || self.stored_bytes >= STORED_BYTES {
                stopped_at = Some(event.offset);
                break;
            }
            match self.copy_of(event, servers).await {
                Ok(copied) => self.events.push(copied),
                Err(stuck) if self.events.is_empty() => return Err(stuck),
                _ => {
                    stopped_at = Some(event.offset);
                    break;
                }
            }
        }
        let end = stopped_at.unwrap_or(page.next_offset);
        if end != from {
            let last = page.items.iter().find(|event| event.offset.saturating_add(1) == end);
            self.next.last_event = last.map(fingerprint);
            self.next.offset = end;
            self.next.read_at_length = None;
        }
        Ok(stopped_at.is_some() || page.more_ready)
    }

    async fn copy_of(&mut self, event: &Event, servers: &mut impl Servers) -> Result<Copied, Stuck> {
        let bad = |why: String| {
            StuckReason::BadEvent
                .because(format!("the event at offset {} cannot be written: {why}", event.offset))
        };
        let mut payload = stream::decode_data(&event.data).map_err(|why| bad(why.into()))?;
        if is_reference(&payload) {
            payload = servers.stored(payload).await?;
            self.stored_bytes += payload.data.len();
        }
        let encoder = self.rules.encoders.get(&event.topic);
        let message_type = payload.metadata.remove(MESSAGE_TYPE).filter(|_| encoder.is_none());
        let (encoding, value) = match encoder {
            Some(encode) => (AVRO.into(), encode(&payload.data).map_err(|error| bad(format!("{error:#}")))?),
            None => (payload.metadata.remove("encoding").unwrap_or_default(), payload.data),
        };
        Ok(Copied {
            stream_topic: event.topic.clone(),
            offset: event.offset,
            encoding,
            message_type,
            value,
            ..Copied::default()
        })
    }

    /// The events below `head` will never be copied.
    pub fn pass_over(&mut self, head: u64, gap: String) {
        self.next.offset = head;
        self.next.last_event = None;
        self.gap = Some(gap);
    }

    /// The run has a stream of its own.
    pub fn start_again(&mut self) {
        self.next.offset = 0;
        self.next.run_offset = Some(0);
        self.next.read_at_length = None;
        self.next.acked = 0;
    }

    /// `run_since` is when the run that it leaves closed.
    pub fn move_on(&mut self, Successor { run_id, inheritance }: Successor, run_since: i64) {
        let next = &mut self.next;
        let (run_offset, offset) = inheritance.offsets(next.run_offset, next.offset);
        if offset != next.offset {
            next.last_event = None;
        }
        next.run_id = run_id;
        next.run_since = run_since;
        next.run_offset = run_offset;
        next.offset = offset;
        next.read_at_length = None;
        next.acked = 0;
        next.updates = 0;
    }

    /// Past a run whose end was not read, and so is not known to be where the next begins.
    pub fn skip_to(&mut self, successor: Successor, run_since: i64) {
        let may_carry_on = successor.inheritance == Inheritance::Perhaps;
        self.move_on(successor, run_since);
        if may_carry_on {
            self.next.run_offset = None;
        }
    }

    pub fn finish(&mut self, status: String, closed_at: i64) {
        self.next.finished_at = Some(closed_at);
        if self.rules.settings.closing_record {
            self.events.push(Copied {
                stream_topic: CLOSED_TOPIC.into(),
                offset: self.next.offset,
                encoding: JSON_PLAIN.into(),
                value: to_json(&Closed { status, run_id: self.next.run_id.clone() }),
                ..Copied::default()
            });
        }
    }

    /// Takes back what [`finish`](Self::finish) added, as a draft to follow this one.
    pub fn split_off_finish(&mut self) -> Self {
        let mut finishing = Self::new(self.rules, self.next.clone());
        self.next.finished_at = None;
        finishing.events.extend(self.events.pop_if(|_| self.rules.settings.closing_record));
        finishing
    }

    pub fn with_outcome(mut self, outcome: &Outcome, source: Option<&Source>) -> Result<Self, Stuck> {
        let (encoding, value) = match self.rules.encoders.get(OUTCOME_TOPIC) {
            // The published schema has the result as text. A user's own may give it a type.
            Some(encode) => {
                let avro =
                    encode(&to_json(&outcome.with_result_as_text())).or_else(|_| encode(&to_json(outcome)));
                let bad =
                    |why| StuckReason::BadEvent.because(format!("its outcome cannot be written: {why:#}"));
                (AVRO, avro.map_err(bad)?)
            }
            None => (JSON_PLAIN, to_json(outcome)),
        };
        self.events.push(Copied {
            stream_topic: OUTCOME_TOPIC.into(),
            offset: self.next.offset,
            encoding: encoding.into(),
            message_type: None,
            value,
            source_headers: source.map(Source::kafka_headers).unwrap_or_default(),
        });
        Ok(self)
    }
}
