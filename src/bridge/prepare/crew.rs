//! Decodes a busy route's records on other cores too.
//!
//! The threads last for one burst, so an idle route has none. Whatever is not a plain item or a plain skip is left to
//! the route's own thread, which takes all records in their order.

use std::ops::Range;
use std::sync::Arc;

use anyhow::Result;
use rdkafka::message::BorrowedMessage;

use super::intake::{Intake, Origin, Taken};
use super::rules::Version;
use crate::bridge::core::{Arrival, CaseId, Envelope, PartitionId};
use crate::kafka::with_record;
use crate::record::{Record, Target, Undecoded, Wanted};
use crate::telemetry::trace;
use crate::wire::ResendKey;

/// Polling and the lanes stay on one thread, so more would mostly wait for it.
const MOST_HELPERS: usize = 3;

pub struct Job<'a> {
    pub message: BorrowedMessage<'a>,
    pub partition_id: PartitionId,
    /// None for a record that may keep earlier rules.
    pub epoch: Option<Arc<str>>,
}

enum Outcome {
    Item(Item),
    Filtered,
    NoCase,
    Left,
}

/// Its ranges are of its helper's buffers.
struct Item {
    case: CaseId,
    workflow_id: Range<usize>,
    group: Range<usize>,
    shard: u32,
    item: Range<usize>,
    resend_key: Option<ResendKey>,
    envelope: Option<Arc<Envelope>>,
    trace: Option<trace::Parent>,
}

pub struct Helper {
    pub intake: Intake,
    outcomes: Vec<Outcome>,
    text: String,
    items: Vec<u8>,
    /// A schema that its decoder lacks.
    pub wanted: Option<Wanted>,
}

impl Helper {
    /// None on a machine with one core.
    pub fn crew(Version { route_name, route, .. }: &Version) -> Result<Vec<Self>> {
        let count = std::thread::available_parallelism().map_or(0, |cores| cores.get() - 1).min(MOST_HELPERS);
        let new = |intake| Self {
            intake,
            outcomes: Vec::new(),
            text: String::new(),
            items: Vec::new(),
            wanted: None,
        };
        (0..count).map(|_| Intake::new(route_name, route).map(new)).collect()
    }

    pub fn prepare(&mut self, jobs: &[Job]) {
        for job in jobs {
            let outcome = with_record(&job.message, |record| self.outcome_of(record, job));
            self.outcomes.push(outcome);
        }
    }

    fn outcome_of(&mut self, record: &Record, Job { partition_id, epoch, .. }: &Job) -> Outcome {
        let Some(epoch) = epoch else { return Outcome::Left };
        let origin =
            Origin { partition_id: *partition_id, offset: record.offset, epoch, ..Origin::default() };
        match self.intake.prepare(record, origin) {
            Ok(Taken::Arrival { arrival: arrival @ Arrival { item: Some(item), .. }, .. }) => {
                let mut keep = |text: &str| {
                    self.text.push_str(text);
                    self.text.len() - text.len()..self.text.len()
                };
                let (workflow_id, group) = (keep(arrival.workflow_id), keep(arrival.target.group));
                self.items.extend_from_slice(item);
                let item = self.items.len() - item.len()..self.items.len();
                let Arrival { case, resend_key, envelope, trace, target: Target { shard, .. }, .. } = arrival;
                Outcome::Item(Item { case, workflow_id, group, shard, item, resend_key, envelope, trace })
            }
            Ok(Taken::Filtered) => Outcome::Filtered,
            Ok(Taken::NoCase) => Outcome::NoCase,
            Err(Undecoded::NeedsSchema(wanted)) => {
                self.wanted = Some(wanted);
                Outcome::Left
            }
            _ => Outcome::Left,
        }
    }

    /// What it has made of the job at that index, as far as the core needs it.
    pub fn taken<'a>(
        &'a mut self,
        index: usize,
        partition: PartitionId,
        record: &Record<'a>,
    ) -> Option<Taken<'a>> {
        let Item { case, workflow_id, group, shard, item, resend_key, envelope, trace } =
            match std::mem::replace(self.outcomes.get_mut(index)?, Outcome::Left) {
                Outcome::Item(item) => item,
                Outcome::Filtered => return Some(Taken::Filtered),
                Outcome::NoCase => return Some(Taken::NoCase),
                Outcome::Left => return None,
            };
        let Record { topic, timestamp, offset, .. } = *record;
        let arrival = Arrival {
            partition,
            offset,
            case,
            workflow_id: &self.text[workflow_id],
            target: Target { group: &self.text[group], topic, shard, timestamp, ..Target::default() },
            item: Some(&self.items[item]),
            resend_key,
            envelope,
            trace,
            record: *record,
        };
        Some(Taken::Arrival { arrival, item_key: None, case })
    }

    /// Call before each burst, for which it may get no thread.
    pub fn forget(&mut self) {
        self.text.clear();
        self.items.clear();
        self.outcomes.clear();
    }
}
