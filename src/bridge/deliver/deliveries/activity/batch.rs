//! Makes the batch that the accumulator would have made of a chunk's first records.
//!
//! The keys of a group's earlier batches travel in its latest activity's header, so no replica has to remember them.

use std::collections::VecDeque;
use std::sync::Arc;

use serde_json::value::RawValue;

use crate::bridge::core::{Answer, Ending, Position};
use crate::bridge::deliver::attempt::Attempt;
use crate::bridge::deliver::lookup::positions_in;
use crate::bridge::deliver::request::{RequestSource, last_offsets, request_id};
use crate::config::{Lifetime, OnDuplicate, Route};
use crate::temporal::api::common::v1::Payloads;
use crate::temporal::api::workflowservice::v1::StartActivityExecutionRequest;
use crate::temporal::{CallError, Cause};
use crate::wire::batching::{Limits, OpenWindow, Seen, WindowItem};
use crate::wire::{Batch, POSITIONS_HEADER, Positions, Reason, SEEN_HEADER, SeenKeys, Window, to_payload};

struct GatheredRecord {
    /// An index into the chunk's positions.
    part: usize,
    offset: i64,
    clock: i64,
    /// With commas between them.
    items: Vec<u8>,
}

pub struct Gathered {
    group: String,
    records: Vec<GatheredRecord>,
    parts: Vec<Position>,
    header: Positions,
    before: Window,
    ending: Ending,
    can_gather: bool,
}

fn keeps_last(route: &Route) -> bool {
    route.accumulator.on_duplicate == OnDuplicate::KeepLast
}

/// Whether a batch that leaves its window so hands its keys on to the next.
fn keeps_keys(route: &Route, window: Window) -> bool {
    let Route { item_key, accumulator, .. } = route;
    item_key.is_some()
        && accumulator.dedup_keys > 0
        && (window != Window::Closed || accumulator.lifetime == Lifetime::Entity)
}

impl Gathered {
    pub fn new(source: &RequestSource) -> Self {
        let (outgoing, chunk) = (source.outgoing, source.outgoing.chunk);
        let record = |(index, ((partition, offset), items))| GatheredRecord {
            part: chunk.parts.iter().take_while(|part| part.partition != partition).count(),
            offset,
            clock: chunk.clock_of(index).unwrap_or_default(),
            items,
        };
        Self {
            group: source.destination.group.clone(),
            records: chunk.offsets().zip(chunk.items_apart()).enumerate().map(record).collect(),
            parts: outgoing.positions.clone(),
            header: source.positions(),
            before: outgoing.window,
            ending: outgoing.ending,
            can_gather: outgoing.can_gather,
        }
    }

    pub async fn start(
        self,
        mut request: StartActivityExecutionRequest,
        attempt: Arc<Attempt>,
    ) -> Result<Answer, CallError> {
        let route = attempt.route();
        let mut seen = self.seen(&attempt).await?;
        let (mut window, count, full) = self.fill(&seen, route);
        if full.is_none() && self.can_gather {
            return Ok(Answer::TooFew);
        } else if window.len() == 0 {
            attempt.meters.skipped_as_duplicate.inc_by(count as u64);
            return Ok(Answer::Batched { records: count, run_id: None });
        }
        let (taken, is_whole) = (&self.records[..count], count == self.records.len());
        let after = if is_whole {
            self.ending.window
        } else {
            self.ending.window_within(self.before, taken[0].clock)
        };
        let remember = |item: WindowItem| {
            seen.insert(item.key, item.value, route.accumulator.dedup_keys as usize);
            item.json
        };
        let items: Vec<_> = window.take().map(remember).collect();
        let positions = self.positions_of(taken);
        let clock = taken.iter().map(|it| it.clock).max();
        let header = Positions { last: last_offsets(&positions), window: after, clock, ..self.header };
        let fields = &mut request.header.get_or_insert_default().fields;
        fields.insert(POSITIONS_HEADER.into(), to_payload(&header));
        if keeps_keys(route, after) {
            fields.insert(
                SEEN_HEADER.into(),
                to_payload(&SeenKeys { version: 1, keys: seen.encode(keeps_last(route)) }),
            );
        }
        request.request_id = request_id(&positions, b"");
        let cut_short = if after == Window::Closed { Reason::Inactivity } else { Reason::MaxBytes };
        let reason = full.or(self.ending.close).unwrap_or(cut_short);
        let batch =
            Batch { group: self.group, batch_id: request.request_id.clone(), reason, items, error: None };
        request.input = Some(Payloads { payloads: vec![to_payload(&batch)] });
        drop((batch, self.records));
        super::start(request, count, &attempt).await
    }

    /// The keys of the group's earlier batches, unless it has been quiet since.
    async fn seen(&self, attempt: &Attempt) -> Result<Seen, CallError> {
        let route = attempt.route();
        if !keeps_keys(route, self.before) {
            return Ok(Seen::default());
        }
        let temporal = attempt.temporal().await?;
        temporal.require_current_histories().await?;
        let latest = temporal.describe_activity(&attempt.workflow_id, "", false).await?;
        let mut header = latest.and_then(|run| run.info.header).unwrap_or_default();
        let last = positions_in(Some(&header)).unwrap_or_default().last;
        // Its own keys would make all of it duplicates, and nobody would wait for that activity.
        if self.parts.iter().any(|part| last.get(&*part.epoch) >= Some(&part.first)) {
            return Err(Cause::Busy.because("an earlier try of the activity's start has landed late"));
        }
        let Some(encoded) = header.fields.remove(SEEN_HEADER) else { return Ok(Seen::default()) };
        let plain =
            temporal.plain(Some(Payloads { payloads: vec![encoded] })).await?.pop().unwrap_or_default();
        let seen =
            serde_json::from_slice(&plain.data).map(|it: SeenKeys| Seen::decode(&it.keys, keeps_last(route)));
        Ok(seen.unwrap_or_default())
    }

    /// The batch's items, how many records it takes, and why it is full if it is.
    fn fill(&self, seen: &Seen, route: &Route) -> (OpenWindow, usize, Option<Reason>) {
        let (settings, keep_last) = (&route.accumulator, keeps_last(route));
        let limits = Limits::new(settings.max_items as usize, settings.max_bytes.0, &self.group, keep_last);
        let mut window = OpenWindow::default();
        for (index, record) in self.records.iter().enumerate() {
            let list: Vec<Box<RawValue>> = serde_json::from_slice(&[b"[", &record.items[..], b"]"].concat())
                .expect("weir wrote these items");
            let parse = |json| WindowItem::parse(json, keep_last, true).expect("each item has a key");
            let mut items: VecDeque<_> = list.into_iter().map(parse).collect();
            let count = items.len();
            let Some(reason) = window.fill(&mut items, 0, (seen, limits), &mut 0) else { continue };
            if items.len() == count {
                return (window, index, Some(reason));
            }
            // Offsets say what was sent, so a record that was split stays whole.
            window.fill(
                &mut items,
                0,
                (seen, Limits { items: usize::MAX, bytes: usize::MAX, keep_last }),
                &mut 0,
            );
            return (window, index + 1, Some(reason));
        }
        (window, self.records.len(), None)
    }

    fn positions_of(&self, taken: &[GatheredRecord]) -> Vec<Position> {
        let position = |(index, part): (usize, &Position)| {
            Some(Position { last: taken.iter().rfind(|it| it.part == index)?.offset, ..part.clone() })
        };
        self.parts.iter().enumerate().filter_map(position).collect()
    }
}
