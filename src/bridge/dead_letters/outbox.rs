//! A route's dead letters, from their refusal until Kafka has them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use futures::FutureExt;
use tokio::sync::OnceCell;
use tokio_util::task::AbortOnDropHandle;

use super::limit::Limit;
use crate::bridge::consume::Assignment;
use crate::bridge::core::{Answer, Chunk, ChunkKind, Core, Part, PartitionId};
use crate::bridge::deliver::Pending;
use crate::bridge::inbox::Inbox;
use crate::bridge::report::Recurring;
use crate::bridge::route_context::RouteContext;
use crate::dead_letters::{Letter, Original, Writer};
use crate::kafka::{self, OwnedRecord};
use crate::record::{DlqCause, Record, Refusal};
use crate::telemetry::metrics::METRICS;
use crate::temporal::{self, CallError};

const RETRY_PAUSE: Duration = Duration::from_secs(1);
const MOST_REFUSED: usize = 1000;

/// Set once a dead letter is in Kafka.
type Written = Arc<OnceCell<()>>;

/// A dead letter on its way, and the offset that it holds open.
struct Unwritten {
    partition_id: PartitionId,
    offset: i64,
    letter: Arc<Letter>,
}

impl Unwritten {
    fn footprint(&self) -> usize {
        2 * size_of::<Self>() + self.letter.record.size() + self.letter.refusal.message.len()
    }
}

pub struct DeadLetters {
    context: Arc<RouteContext>,
    pub writer: Arc<Writer>,
    limit: Limit,
    at_limit: Recurring,
    /// Those that wait for the write before them. They count against the buffer.
    waiting: Vec<Unwritten>,
    write: Option<AbortOnDropHandle<()>>,
    /// Each with whether it was written.
    answers: Inbox<Vec<(Unwritten, bool)>>,

    /// The latest records that Temporal refused, each with whether its dead letter is written. The lanes of a
    /// split record share one.
    refused: VecDeque<((PartitionId, i64), Written)>,
}

impl DeadLetters {
    pub fn new(context: Arc<RouteContext>) -> Self {
        // Counters that exist from the start let an alert see their first rise.
        for cause in DlqCause::ALL {
            METRICS.dead_letters.with([&context.name, cause.label()]);
        }
        let source = (context.group.clone(), context.inputs.clone());
        let topic = context.route.dead_letter_topic(&context.name);
        Self {
            writer: Writer::new(context.cluster.clone(), &context.name, topic, source).into(),
            limit: Limit::new(&context.route.dead_letter_limit),
            at_limit: Recurring::new(&context.component, "dead_letter_limit"),
            waiting: Vec::new(),
            write: None,
            answers: Inbox::new(),

            refused: VecDeque::new(),

            context,
        }
    }

    /// Items name their records' own topics, which a replay does not read.
    pub fn writer_for_items(&self) -> Arc<Writer> {
        let RouteContext { cluster, name, route, group, own_inputs, .. } = &*self.context;
        match self.context.reads_dead_letters() {
            true => Writer::new(
                cluster.clone(),
                name,
                route.dead_letter_topic(name),
                (group.clone(), own_inputs.clone()),
            )
            .into(),
            false => self.writer.clone(),
        }
    }

    #[inline]
    pub fn count_good(&mut self) {
        self.limit.count_good();
    }

    /// Returns false, and takes nothing, where the limit has no room. `offset` is in the topic that is being read.
    pub fn add(
        &mut self,
        partition_id: PartitionId,
        offset: i64,
        record: &Record,
        refusal: Refusal,
        core: &mut Core,
    ) -> bool {
        if !self.limit.admit() {
            self.at_limit.report(format_args!(
                "dead letters are at dead_letter_limit, so partitions wait at their next bad record; fix the route or raise the limit. The latest: {}",
                refusal.message
            ));
            return false;
        }
        let position = core.state_of(partition_id).map(|state| (state.resume.epoch.clone(), offset));
        let letter = Letter::new(OwnedRecord::new(record), refusal, position).into();
        let unwritten = Unwritten { partition_id, offset, letter };
        core.begin_dead_letter(partition_id, offset, unwritten.footprint(), Instant::now());
        self.waiting.push(unwritten);
        true
    }

    /// Takes in a write that has ended, and begins the next.
    pub fn poll(&mut self, core: &mut Core) {
        self.at_limit.clear_if_quiet();
        if let Some(outcomes) = self.answers.take() {
            self.write = None;
            self.settle(outcomes, core);
        }
        if self.write.is_none() && !self.waiting.is_empty() {
            let batch = std::mem::take(&mut self.waiting);
            let written = self.write_once(batch.iter().map(|unwritten| unwritten.letter.clone()).collect());
            let task = self.answers.spawn(async move { batch.into_iter().zip(written.await).collect() });
            self.write = Some(AbortOnDropHandle::new(task));
        }
    }

    fn settle(&mut self, outcomes: Vec<(Unwritten, bool)>, core: &mut Core) {
        for (unwritten, is_written) in outcomes {
            if !is_written && core.state_of(unwritten.partition_id).is_some() {
                self.waiting.push(unwritten);
                continue;
            }
            core.end_dead_letter(unwritten.partition_id, unwritten.offset, unwritten.footprint());
        }
        core.wake_blocked(Instant::now());
    }

    /// Says which letters Kafka has. A failure is reported, and followed by a pause.
    fn write_once(&self, letters: Vec<Arc<Letter>>) -> impl Future<Output = Vec<bool>> + use<> {
        let (writer, component) = (self.writer.clone(), self.context.component.clone());
        async move {
            let (written, outcome) = writer.write(letters).await;
            let outcome = outcome.context("a partition waits for its dead letters");
            if kafka::track(&component, "dead_letter_write", outcome).is_none() {
                tokio::time::sleep(RETRY_PAUSE.mul_f64(0.5 + fastrand::f64())).await;
            }
            written
        }
    }

    /// For records that a lane gives up. `epochs` has one for each that the partition's next owner may skip.
    ///
    /// The limit does not hold those whose workflow never came: they are not bad, and would fill the buffer that
    /// their neighbours need.
    pub fn write_for_lane(
        &mut self,
        chunk: &Chunk,
        epochs: Vec<Option<Arc<str>>>,
        (workflow_id, may_be_split): (&str, bool),
        assignment: &Assignment,
    ) -> Pending {
        let mut positions =
            epochs.into_iter().zip(chunk.offsets()).map(|(epoch, (_, offset))| Some((epoch?, offset)));
        let original =
            if self.context.reads_dead_letters() { Original::InDeadLetter } else { Original::AtOffset };
        let (letters, written) = match (&chunk.refusal, &chunk.parts[..]) {
            _ if chunk.kind == ChunkKind::Abandoned => {
                let refusal = DlqCause::Abandoned
                    .because(format!("`weir abandon` gave it up before the workflow {workflow_id} had it"));
                let letter = |(((id, offset), position), item): (_, Vec<u8>)| {
                    let partition =
                        assignment.partition(id).expect("a lane has only records of its partitions").clone();
                    let record = OwnedRecord::stand_in(partition, offset, item);
                    let workflow_id = may_be_split.then(|| workflow_id.into());
                    Letter { original, workflow_id, ..Letter::new(record, refusal.clone(), position) }.into()
                };
                (
                    chunk.offsets().zip(positions).zip(chunk.items_apart()).map(letter).collect(),
                    Written::default(),
                )
            }
            (Some(error), [Part { partition: partition_id, first, .. }]) => {
                let (Some(partition), Some(written)) =
                    (assignment.partition(*partition_id), self.admit_refused((*partition_id, *first)))
                else {
                    let why = "Temporal refuses a record, and dead letters are at their limit";
                    return futures::future::err(temporal::Cause::Rejected.because(why)).boxed();
                };
                let record = OwnedRecord::stand_in(partition.clone(), *first, chunk.body.to_vec());
                let letter = Letter::new(record, refusal_for(error, chunk), positions.next().flatten());
                (vec![Letter { original, ..letter }.into()], written)
            }
            _ => {
                let refusal = DlqCause::NoWorkflow.because(format!(
                    "the workflow {workflow_id} had no open run for all of missing_workflow.wait"
                ));
                let letter = |(record, position): (&OwnedRecord, _)| {
                    Letter::new(record.clone(), refusal.clone(), position).into()
                };
                (chunk.records.iter().zip(positions).map(letter).collect(), Written::default())
            }
        };
        // The lanes of a split record write in turn.
        let is_refused = chunk.refusal.is_some();
        let longest = if chunk.kind != ChunkKind::Orphans { 3 * kafka::TIMEOUT } else { kafka::TIMEOUT };
        let (count, write) = (letters.len(), self.write_once(letters));
        let write =
            || async { Some(write.await).filter(|written| written.contains(&false)).map_or(Ok(()), Err) };
        async move {
            // The core waits for this before a handover, so it must end. It is asked for again.
            let outcome = tokio::time::timeout(longest, written.get_or_try_init(write)).await;
            let written = outcome.map_or(vec![false; count], |it| it.err().unwrap_or(vec![true; count]));
            if is_refused && written != [true] {
                return Err(temporal::Cause::Rejected
                    .because("cannot write the dead letter of a record that Temporal refused"));
            }
            Ok(Answer::DeadLettered(written))
        }
        .boxed()
    }

    /// None where the limit has no room.
    fn admit_refused(&mut self, place: (PartitionId, i64)) -> Option<Written> {
        if let Some((_, written)) = self.refused.iter().find(|(known, _)| *known == place) {
            return Some(written.clone());
        } else if !self.limit.admit() {
            return None;
        }
        self.refused.truncate(MOST_REFUSED - 1);
        self.refused.push_front((place, Written::default()));
        Some(self.refused[0].1.clone())
    }
}

fn refusal_for(error: &CallError, chunk: &Chunk) -> Refusal {
    if error.cause == temporal::Cause::UpdateRejected {
        return DlqCause::Rejected.because(format!("the workflow rejects its update: {error}"));
    } else if error.cause != temporal::Cause::TooLarge {
        return DlqCause::BadValue.because(format!("Temporal refuses its start: {error}"));
    }
    let bytes = chunk.body.len();
    DlqCause::TooLarge.because(format!("Temporal refuses the item of {bytes} bytes, or a search attribute made from it, as over a payload limit"))
}
