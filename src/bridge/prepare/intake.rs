//! Turns one record into what the core takes: a workflow ID and the bytes of an item.

use std::sync::Arc;

use sha2::{Digest, Sha256};

use super::placeholders::Values;
use super::redelivery;
use super::shares::{SecondEvent, Shares};
use crate::bridge::core::{Arrival, CaseId, Envelope, PartitionId};
use crate::config::{Route, SignalFormat};
use crate::record::{
    Decoded, Decoder, DlqCause, Element, Keyed, Record, Refusal, Target, Undecoded, json, shard,
};
use crate::telemetry::trace;
use crate::wire::{
    Encoding, FailedBatch, MAX_ITEM_BYTES, MAX_STORED_ITEM_BYTES, MAX_STREAMED_ITEM_BYTES, ResendKey, Source,
    WorkflowHash, hex, stream,
};

pub enum Taken<'a> {
    /// `case` is an index into the route's `by_case`.
    Arrival {
        arrival: Arrival<'a>,
        item_key: Option<&'a str>,
        case: usize,
    },
    /// A record that was split, and has items.
    Shares(Shares<'a>),
    Filtered,
    NoCase,
    Tombstone,
}

/// Where a record is in the topic that is being read. In a replay that is not where it came from.
#[derive(Clone, Copy, Default)]
pub struct Origin<'a> {
    pub partition_id: PartitionId,
    pub offset: i64,
    /// Makes an offset unique over offset resets and recreated topics.
    pub epoch: &'a str,
    pub is_dead_letter: bool,
    /// Where it names any, the events of a split record for other workflows are left out.
    pub only: &'a [WorkflowHash],
}

pub struct Intake {
    name: String,
    route: Route,
    decoder: Decoder,
    /// For each case, the first whose calls its items can share.
    call_cases: Vec<CaseId>,
    needs_timestamp: Vec<bool>,
    needs_envelope: Vec<bool>,
    drops_resends: Vec<bool>,
    workflow_id: String,
    unique_key: String,
    item: Vec<u8>,
    /// Of the record in hand, where it comes from such a dead letter.
    failed_batch: Option<FailedBatch>,
}

/// The largest item that a route, or one case of it, can carry all the way.
#[inline]
pub fn max_item_bytes(route: &Route) -> usize {
    if route.stores_payloads {
        return MAX_STORED_ITEM_BYTES;
    }
    let batches_are_streamed = route.uses_accumulator()
        && route.accumulator.activity.is_none()
        && route.signal.format == SignalFormat::Batch;
    if batches_are_streamed { MAX_STREAMED_ITEM_BYTES } else { MAX_ITEM_BYTES }
}

impl Intake {
    pub fn new(name: &str, route: &Route) -> anyhow::Result<Self> {
        let cases = route.by_case();
        let call_case = |case: &Route| cases.iter().take_while(|earlier| !earlier.calls_alike(case)).count();
        Ok(Self {
            name: name.into(),
            route: route.clone(),
            decoder: Decoder::new(route)?,
            call_cases: cases.iter().map(call_case).collect(),
            needs_timestamp: cases.iter().map(Route::needs_timestamp).collect(),
            needs_envelope: cases
                .iter()
                .map(|it| it.calls_depend_on_record() || it.keeps_sources())
                .collect(),
            drops_resends: cases.iter().map(Route::drops_resends).collect(),
            workflow_id: String::new(),
            unique_key: String::new(),
            item: Vec::new(),
            failed_batch: None,
        })
    }

    /// For earlier rules, whose cases the core knows by later IDs.
    pub fn with_cases_from(mut self, first: CaseId) -> Self {
        self.call_cases.iter_mut().for_each(|case| *case += first);
        self
    }

    pub fn decoder(&mut self) -> &mut Decoder {
        &mut self.decoder
    }

    #[inline]
    pub fn prepare<'a>(&'a mut self, record: &Record<'a>, origin: Origin) -> Result<Taken<'a>, Undecoded> {
        self.prepare_but(record, origin, |_, _| false)
    }

    /// `is_left_out` takes an element's index, which is 0 for a whole record, and its workflow's ID.
    #[inline]
    pub fn prepare_but<'a>(
        &'a mut self,
        record: &Record<'a>,
        origin: Origin,
        is_left_out: impl Fn(usize, &str) -> bool,
    ) -> Result<Taken<'a>, Undecoded> {
        self.decoder.begin_record();
        self.failed_batch = origin.is_dead_letter.then(|| redelivery::failed_batch(record)).flatten();
        let Some(elements) = self.decoder.split(record)? else {
            return match self.prepare_one(record, None, origin) {
                Ok(Taken::Arrival { arrival, .. }) if is_left_out(0, arrival.workflow_id) => {
                    Ok(Taken::Filtered)
                }
                taken => taken,
            };
        };
        // One element that is refused refuses the record, so a replay of its dead letter repeats nothing.
        let mut shares = Shares::new(*record, origin.partition_id, origin.offset);
        let mut skipped = Taken::Filtered;
        let is_left_out = |index, workflow_id: &str| {
            is_left_out(index, workflow_id) || !redelivery::is_owed(workflow_id, record, origin)
        };
        let limits: Vec<_> =
            self.route.by_case().iter().map(|case| (SecondEvent::of(case), max_item_bytes(case))).collect();
        for element in elements.iter() {
            let added = self.prepare_one(record, Some(&element), origin).and_then(|taken| match taken {
                Taken::Arrival { arrival, .. } if is_left_out(element.index, arrival.workflow_id) => Ok(()),
                Taken::Arrival { arrival, case, .. } => Ok(shares.add(&arrival, limits[case])?),
                Taken::NoCase => {
                    skipped = Taken::NoCase;
                    Ok(())
                }
                _ => Ok(()),
            });
            added.map_err(|undecoded| undecoded.at(&element.path))?;
        }
        if let Some(batch) = self.failed_batch.as_ref().filter(|_| shares.is_empty()) {
            return Err(redelivery::unrecognised(batch).into());
        }
        Ok(if shares.is_empty() { skipped } else { Taken::Shares(shares) })
    }

    /// The indexes of the elements that these rules filter out, as [`prepare_but`](Self::prepare_but) counts them.
    pub fn filtered(&mut self, record: &Record, origin: Origin) -> Result<Vec<usize>, Undecoded> {
        self.decoder.begin_record();
        let elements = self.decoder.split(record)?;
        let parts = elements.as_ref().map_or(vec![None], |elements| elements.iter().map(Some).collect());
        let mut filtered = Vec::new();
        for (index, element) in parts.iter().enumerate() {
            match self.prepare_one(record, element.as_ref(), origin) {
                Ok(Taken::Filtered) => filtered.push(index),
                Err(waiting @ Undecoded::NeedsSchema(_)) => return Err(waiting),
                _ => {}
            }
        }
        Ok(filtered)
    }

    pub fn route(&self) -> &Route {
        &self.route
    }

    /// For a whole record, or one element of it.
    #[inline]
    pub fn prepare_one<'a>(
        &'a mut self,
        record: &Record<'a>,
        element: Option<&'a Element>,
        origin: Origin,
    ) -> Result<Taken<'a>, Undecoded> {
        let cases = self.route.by_case();
        let Origin { partition_id, offset, epoch, .. } = origin;
        let mut target = Target {
            route: &self.name,
            topic: record.topic,
            timestamp: record.timestamp,
            partition: record.partition,
            offset: record.offset,
            ..Target::default()
        };
        let trace = record
            .header_text("traceparent")
            .and_then(|parent| trace::parent(parent, record.header_text("tracestate")));
        let mut envelope: Option<Arc<Envelope>> = None;
        let (case, item_key, item) = match self.decoder.decode(record, element)? {
            Decoded::Filtered => return Ok(Taken::Filtered),
            Decoded::SkippedTombstone => return Ok(Taken::Tombstone),
            Decoded::NoCase => return Ok(Taken::NoCase),
            Decoded::Flush { case, group, fields } => {
                target.group = group;
                if self.needs_envelope[case] {
                    let values = Values { target: &target, fields: Some(&fields), item: None };
                    envelope = Some(values.envelope(&cases[case])?.into());
                }
                (case, None, None)
            }
            Decoded::Item(keyed) => {
                let route = &cases[keyed.case];
                if keyed.key.is_none() {
                    self.unique_key.clear();
                    self.unique_key.extend([epoch, "-", itoa::Buffer::new().format(record.offset)]);
                    if let Some(element) = element {
                        self.unique_key.extend(["-", itoa::Buffer::new().format(element.index)]);
                    }
                }
                target.group = keyed.group;
                target.item = keyed.key.unwrap_or(&self.unique_key);
                target.shard = shard(keyed.key, record.offset, route.workflow.shards);
                if let Some(batch) = &self.failed_batch {
                    let Some(key) = redelivery::key_in(batch, keyed.key, element) else {
                        return Ok(Taken::Filtered);
                    };
                    target.item = keyed.key.unwrap_or(key);
                }
                let encoding = write_item(route, &keyed, &target, record, &mut self.item)?;
                if self.needs_envelope[keyed.case] {
                    let made = envelope_of(route, &keyed, &target, record, &mut self.item)?;
                    envelope = Some(Arc::new(Envelope { encoding, ..made }));
                }
                if let Err(refusal) = check_size(route, self.item.len(), envelope.as_deref(), keyed.group) {
                    self.item = Vec::new();
                    return Err(refusal.into());
                }
                let first_delivery =
                    self.failed_batch.as_ref().map(|it| &it.batch_id).or(route.redelivery.as_ref());
                if let Some(id) = first_delivery.filter(|_| route.sends_batches()) {
                    redelivery::mark(&mut self.item, id);
                }
                (keyed.case, keyed.key, Some(self.item.as_slice()))
            }
        };
        if self.needs_timestamp[case] && !target.has_time() {
            let why = "the record has no usable timestamp, and the workflow's {date} or {hour} needs one";
            return Err(DlqCause::NoTimestamp.because(why).into());
        }
        if target.group.is_empty() && cases[case].has_activity_for_each_record() {
            // Records with no key have no order, and must not all wait for one another.
            let group = &format!("{}-{}-{}", record.topic, record.partition, record.offset);
            Target { group, ..target }.workflow_id(&cases[case].workflow.id, &mut self.workflow_id);
        } else {
            target.workflow_id(&cases[case].workflow.id, &mut self.workflow_id);
        }
        let workflow_id = &self.workflow_id;
        if element.is_some() && self.failed_batch.as_ref().is_some_and(|it| it.workflow_id != *workflow_id) {
            return Ok(Taken::Filtered);
        }
        // What an activity gave up is sent again on purpose.
        let has_failed = self.failed_batch.is_some()
            || (origin.is_dead_letter && cases[case].delivery.starts_activities());
        let resend_key = item_key.filter(|_| self.drops_resends[case] && !has_failed).map(|key| {
            let handler = envelope.as_ref().map(|it| &*it.handler_name).or(cases[case].signal.name.fixed());
            ResendKey::of([workflow_id, handler.unwrap_or_default(), key].map(str::as_bytes))
        });
        let arrival = Arrival {
            resend_key,
            partition: partition_id,
            offset,
            case: self.call_cases[case],
            workflow_id,
            target,
            item,
            envelope,
            trace,
            record: *record,
        };
        Ok(Taken::Arrival { arrival, item_key, case })
    }
}

/// A start's first argument is moved to `item`.
fn envelope_of(
    route: &Route,
    keyed: &Keyed,
    target: &Target,
    record: &Record,
    item: &mut Vec<u8>,
) -> Result<Envelope, Refusal> {
    let mut envelope = Values { target, fields: Some(&keyed.fields), item: Some(keyed) }.envelope(route)?;
    envelope.source = route.keeps_sources().then(|| Source::new(record, &route.headers).into());
    if let Some(opening) = envelope.opening.as_mut().filter(|_| route.delivery.runs_each_record()) {
        *item = opening
            .args
            .iter_mut()
            .flatten()
            .next()
            .map(|(_, data)| std::mem::take(data))
            .unwrap_or_default();
        if route.workflow.id.rests_on_offsets() {
            opening.record = digest(record);
        }
    }
    Ok(envelope)
}

/// Tells two records at one offset apart. Histories hold it, so it must never change.
fn digest(record: &Record) -> String {
    let mut hash = Sha256::new_with_prefix(record.timestamp.to_be_bytes());
    for part in [record.key, record.value].map(Option::unwrap_or_default) {
        hash.update((part.len() as u64).to_be_bytes());
        hash.update(part);
    }
    hex(&hash.finalize()[..6])
}

/// Returns the item's encoding.
#[inline]
fn write_item(
    route: &Route,
    keyed: &Keyed,
    target: &Target,
    record: &Record,
    out: &mut Vec<u8>,
) -> Result<Encoding, Refusal> {
    out.clear();
    match route.signal.format {
        _ if route.sends_batches() => keyed.write_item(target.item, record, out),
        _ if route.delivery.sends_updates() || route.delivery.starts_activities() => {
            return keyed.write_payload(out);
        }
        _ if !route.delivery.sends_signals() => {}
        SignalFormat::Batch | SignalFormat::Item => return keyed.write_payload(out),
        SignalFormat::Stream => {
            let mut value = Vec::new();
            let encoding = keyed.write_payload(&mut value)?;
            out.extend_from_slice(b"{\"topic\":");
            json::write_string(out, route.signal.stream_topic.as_deref().unwrap_or(record.topic));
            out.extend_from_slice(b",\"data\":");
            json::write_string(out, &stream::encode_data(&encoding.payload(value)));
            out.push(b'}');
        }
    }
    Ok(Encoding::Json)
}

#[inline]
fn check_size(
    route: &Route,
    item_bytes: usize,
    envelope: Option<&Envelope>,
    group: &str,
) -> Result<(), Refusal> {
    let beside = envelope.map_or(0, Envelope::bytes);
    // Temporal limits a workflow's arguments together, and a signal's apart from them.
    let size = if route.delivery.runs_each_record() { item_bytes + beside } else { item_bytes.max(beside) };
    // An escaped group can be six times its length, and it travels in each batch.
    let most = max_item_bytes(route) - 6 * group.len();
    if size > most {
        let limit = match route.stores_payloads {
            true => format!("weir stores at most {most}"),
            false => format!(
                "Temporal's payload limit lets this route carry {most}, without temporal.external_storage"
            ),
        };
        return Err(DlqCause::TooLarge.because(format!("the item has {size} bytes; {limit}")));
    }
    Ok(())
}
