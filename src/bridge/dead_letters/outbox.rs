//! A route's dead letters, from their refusal until Kafka has them.

use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use rdkafka::Offset;
use tokio::sync::OnceCell;
use tokio_util::task::AbortOnDropHandle;

use super::limit::Limit;
use crate::bridge::consume::Unwrapped;
use crate::bridge::core::{Core, Slot};
use crate::bridge::inbox::Inbox;
use crate::bridge::report::Recurring;
use crate::bridge::route_context::RouteContext;
use crate::dead_letters::{Letter, Writer};
use crate::kafka::{self, OwnedRecord, Partition, Reader};
use crate::record::{Cause, Record, Refusal};
use crate::telemetry::board::{DeadLetterView, LIST_LENGTH};
use crate::telemetry::metrics::METRICS;
use crate::telemetry::printable;
use crate::temporal::{self, CallError};

/// One of each cause in this time tells the story without flooding the log.
const LOG_PAUSE: Duration = Duration::from_secs(1);
const MOST_REFUSED: usize = 1000;

/// Set once a dead letter is in Kafka.
type Written = Arc<OnceCell<()>>;

/// A dead letter on its way, and the offset that it holds open.
struct Unwritten {
    slot: Slot,
    offset: i64,
    letter: Letter,
}

impl Unwritten {
    fn footprint(&self) -> usize {
        2 * size_of::<Self>() + self.letter.record.size() + self.letter.refusal.message.len()
    }
}

pub struct DeadLetters {
    context: Arc<RouteContext>,
    writer: Arc<Writer>,
    limit: Limit,
    at_limit: Recurring,
    /// Those that wait for the write before them. They count against the buffer.
    waiting: Vec<Unwritten>,
    write: Option<AbortOnDropHandle<()>>,
    /// Each with whether it was written.
    answers: Inbox<Vec<(Unwritten, bool)>>,
    written_for_lanes: Inbox<Vec<Letter>>,
    /// The latest records that Temporal refused, each with whether its dead letter is written. The lanes of a
    /// split record share one.
    refused: VecDeque<((Slot, i64), Written)>,
    count: u64,
    recent: VecDeque<DeadLetterView>,
    logged: Vec<(Cause, Instant)>,
}

impl DeadLetters {
    pub fn new(context: Arc<RouteContext>) -> Self {
        // Counters that exist from the start let an alert see their first rise.
        for cause in Cause::ALL {
            METRICS.dead_letters.with([&context.name, cause.label()]);
        }
        let topic = context.route.dead_letter_topic(&context.name);
        Self {
            writer: Writer::new(context.cluster.clone(), &context.name, topic, context.component.clone())
                .into(),
            limit: Limit::new(&context.route.dead_letter_limit),
            at_limit: Recurring::new(&context.component, "dead_letter_limit"),
            waiting: Vec::new(),
            write: None,
            answers: Inbox::new(),
            written_for_lanes: Inbox::new(),
            refused: VecDeque::new(),
            count: 0,
            recent: VecDeque::new(),
            logged: Vec::new(),
            context,
        }
    }

    #[inline]
    pub fn count_good(&mut self) {
        self.limit.count_good();
    }

    /// Returns false, and takes nothing, where the limit has no room. `offset` is in the topic that is being read.
    pub fn add(
        &mut self,
        slot: Slot,
        offset: i64,
        record: &Record,
        refusal: Refusal,
        core: &mut Core,
    ) -> bool {
        if !self.limit.admit() {
            self.at_limit.report(format_args!(
                "dead letters are at dead_letter_limit, so partitions wait at their next bad record; mend the route or raise the limit. The latest: {}",
                refusal.message
            ));
            return false;
        }
        let epoch = core.ledger(slot).map(|ledger| ledger.claim.epoch.clone());
        let unwritten = Unwritten {
            slot,
            offset,
            letter: Letter::new(OwnedRecord::new(record), refusal, (epoch, offset)),
        };
        core.begin_dead_letter(slot, offset, unwritten.footprint(), Instant::now());
        self.waiting.push(unwritten);
        true
    }

    /// Takes in a write that has ended, and begins the next.
    pub fn poll(&mut self, core: &mut Core) {
        self.at_limit.clear_if_quiet();
        while let Some(letters) = self.written_for_lanes.take() {
            for Letter { record, refusal, .. } in &letters {
                self.tell(&record.partition, record.offset, refusal);
            }
        }
        if let Some(outcomes) = self.answers.take() {
            self.write = None;
            self.settle(outcomes, core);
        }
        if self.write.is_none() && !self.waiting.is_empty() {
            let batch = std::mem::take(&mut self.waiting);
            let writer = self.writer.clone();
            self.write = Some(AbortOnDropHandle::new(self.answers.spawn(async move {
                let written = writer.write(batch.iter().map(|unwritten| &unwritten.letter).collect()).await;
                batch.into_iter().zip(written).collect()
            })));
        }
    }

    fn settle(&mut self, outcomes: Vec<(Unwritten, bool)>, core: &mut Core) {
        for (unwritten, is_written) in outcomes {
            if !is_written && core.ledger(unwritten.slot).is_some() {
                self.waiting.push(unwritten);
                continue;
            }
            core.end_dead_letter(unwritten.slot, unwritten.offset, unwritten.footprint());
            if is_written {
                let Letter { record, refusal, .. } = &unwritten.letter;
                self.tell(&record.partition, record.offset, refusal);
            }
        }
        if self.waiting.is_empty() {
            self.context.component.clear("dead_letter_write");
        }
        core.wake_blocked(Instant::now());
    }

    /// Writes the dead letter of a record that Temporal refused. Where Kafka has lost the record, its item stands in.
    pub fn write_refused(
        &mut self,
        partition: Option<&Partition>,
        (slot, offset): (Slot, i64),
        epoch: Option<Arc<str>>,
        item: Vec<u8>,
        error: Option<CallError>,
    ) -> impl Future<Output = Result<(), CallError>> + use<> {
        let refusal = match error {
            Some(error) => Cause::BadValue.because(format!("Temporal refuses its start: {error}")),
            None => Cause::TooLarge.because(format!(
                "Temporal refuses the item of {} bytes, or a search attribute made from it, as over a payload limit",
                item.len()
            )),
        };
        let mut admitted = None;
        if let Some(partition) = partition
            && let Some(written) = self.admit_refused(partition, (slot, offset), &refusal)
        {
            let partition = partition.clone();
            let value = Some(item);
            admitted = Some((
                OwnedRecord { partition, offset, timestamp: 0, key: None, value, headers: Vec::new() },
                written,
            ));
        }
        let context = self.context.clone();
        let writer = self.writer.clone();
        async move {
            let rejected = |why: &str| temporal::Cause::Rejected.because(why);
            let (stand_in, written) = admitted
                .ok_or_else(|| rejected("Temporal refuses a record, and dead letters are at their limit"))?;
            let write = || async {
                let record =
                    kafka::blocking(move || fetch_again(&context, stand_in)).await.map_err(|error| {
                        rejected(&format!("cannot read a record that Temporal refused: {error:#}"))
                    })?;
                match write_for_lane(&writer, &[Letter::new(record, refusal, (epoch, offset))]).await[..] {
                    [true] => Ok(()),
                    _ => Err(rejected("cannot write the dead letter of a record that Temporal refused")),
                }
            };
            // Lanes write in turn, and a handover waits for each.
            let outcome = tokio::time::timeout(3 * kafka::TIMEOUT, written.get_or_try_init(write)).await;
            outcome
                .unwrap_or_else(|_| {
                    Err(rejected("the dead letter of a record that Temporal refused takes too long"))
                })
                .copied()
        }
    }

    /// None where the limit has no room.
    fn admit_refused(
        &mut self,
        partition: &Partition,
        place: (Slot, i64),
        refusal: &Refusal,
    ) -> Option<Written> {
        if let Some((_, written)) = self.refused.iter().find(|(known, _)| *known == place) {
            return Some(written.clone());
        } else if !self.limit.admit() {
            return None;
        }
        self.tell(partition, place.1, refusal);
        let written = Arc::new(OnceCell::new());
        self.refused.truncate(MOST_REFUSED - 1);
        self.refused.push_front((place, written.clone()));
        Some(written)
    }

    /// Writes the dead letters of records whose workflow never came. The limit does not hold them: they are not bad,
    /// and would fill the buffer that their neighbours need. Says which were written.
    pub fn write_orphans(
        &mut self,
        workflow_id: &str,
        records: &[OwnedRecord],
        places: Vec<(Option<Arc<str>>, i64)>,
    ) -> impl Future<Output = Vec<bool>> + use<> {
        let refusal = Cause::NoWorkflow
            .because(format!("the workflow {workflow_id} had no open run for all of missing_workflow.wait"));
        let letters: Vec<_> = records
            .iter()
            .zip(places)
            .map(|(record, place)| Letter::new(record.clone(), refusal.clone(), place))
            .collect();
        let writer = self.writer.clone();
        let component = self.context.component.clone();
        let tell = self.written_for_lanes.sender();
        async move {
            let written = write_for_lane(&writer, &letters).await;
            tell(
                letters
                    .into_iter()
                    .zip(&written)
                    .filter(|(_, is_written)| **is_written)
                    .map(|it| it.0)
                    .collect(),
            );
            if !written.contains(&false) {
                component.clear("dead_letter_write");
            }
            written
        }
    }

    fn tell(&mut self, partition: &Partition, offset: i64, refusal: &Refusal) {
        let route = self.context.name.as_str();
        let record = format!("{partition}@{offset}");
        let cause = refusal.cause.label();
        METRICS.dead_letters.with([route, cause]).inc();
        self.logged.retain(|(_, at)| at.elapsed() < LOG_PAUSE);
        if self.logged.iter().all(|(known, _)| *known != refusal.cause) {
            self.logged.push((refusal.cause, Instant::now()));
            tracing::warn!(route, record, cause, "dead letter: {}", printable(&refusal.message));
        }
        self.count += 1;
        self.recent.truncate(LIST_LENGTH - 1);
        self.recent.push_front(DeadLetterView { record, cause, message: refusal.message.clone() });
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    /// Newest first.
    pub fn recent(&self) -> &VecDeque<DeadLetterView> {
        &self.recent
    }
}

/// The core waits for this before a handover, so it must end. It is asked for again.
async fn write_for_lane(writer: &Writer, letters: &[Letter]) -> Vec<bool> {
    let written = tokio::time::timeout(kafka::TIMEOUT, writer.write(letters.iter().collect())).await;
    written.unwrap_or_else(|_| vec![false; letters.len()])
}

/// The record at a stand-in's place, since lanes keep only items. It blocks.
fn fetch_again(context: &RouteContext, stand_in: OwnedRecord) -> Result<OwnedRecord> {
    let OwnedRecord { partition, offset, .. } = &stand_in;
    if context.cluster.bounds(std::slice::from_ref(partition))?.iter().any(|bounds| *offset < bounds.low) {
        return Ok(stand_in);
    }
    let mut found = None;
    let reader = Reader::new(&context.cluster.settings, &context.group)?;
    reader.read(&[(partition.clone(), Offset::Offset(*offset))], |fetched| {
        if fetched.offset == *offset
            && let Unwrapped::Record { record, .. } = context.source.unwrap(fetched)
        {
            found = Some(OwnedRecord::new(&record));
        }
        ControlFlow::Break(())
    })?;
    Ok(found.unwrap_or(stand_in))
}
