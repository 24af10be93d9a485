//! The items of a record that was split, joined for each workflow.
//!
//! The replay filter knows a workflow's records only by their offsets, so a share must travel in one call.

use std::sync::Arc;

use crate::bridge::core::{Arrival, CaseId, Envelope, PartitionId};
use crate::config::{Route, WhenOpen};
use crate::record::{DlqCause, Record, Refusal, Target};
use crate::telemetry::trace;
use crate::wire::ResendKey;

/// They enter the buffer together, whatever room it has.
const MAX_BYTES: usize = 16 << 20;

/// What becomes of a record's second event for one workflow.
#[derive(Clone, Copy, PartialEq)]
pub enum SecondEvent {
    JoinsSignal,
    IsDuplicate,
    /// It would need a call of its own.
    IsRefused,
}

impl SecondEvent {
    pub fn of(case: &Route) -> Self {
        if case.delivery.sends_signals() || case.sends_batches() {
            Self::JoinsSignal
        } else if case.delivery.ends_workflows()
            || (case.delivery.runs_each_record() && case.workflow.when_open == WhenOpen::Skip)
        {
            Self::IsDuplicate
        } else {
            Self::IsRefused
        }
    }
}

struct Share {
    workflow_id: String,
    group: String,
    shard: u32,
    case: CaseId,
    /// With commas between them.
    items: Vec<u8>,
    resend_key: Option<ResendKey>,
    envelope: Option<Arc<Envelope>>,
    trace: Option<trace::Parent>,
}

pub struct Shares<'a> {
    record: Record<'a>,
    partition_id: PartitionId,
    offset: i64,
    all: Vec<Share>,
    by_workflow: foldhash::HashMap<String, usize>,
    bytes: usize,
    duplicates: u64,
}

impl<'a> Shares<'a> {
    pub fn new(record: Record<'a>, partition_id: PartitionId, offset: i64) -> Self {
        Self {
            record,
            partition_id,
            offset,
            all: Vec::new(),
            by_workflow: Default::default(),
            bytes: 0,
            duplicates: 0,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// Elements that start or end the workflow which an earlier one does.
    pub fn duplicates(&self) -> u64 {
        self.duplicates
    }

    /// `max_bytes` is for one item of the arrival's case.
    pub fn add(
        &mut self,
        arrival: &Arrival,
        (second, max_bytes): (SecondEvent, usize),
    ) -> Result<(), Refusal> {
        let Arrival { workflow_id, case, target: Target { group, shard, .. }, .. } = *arrival;
        let item = arrival.item.unwrap_or_default();
        self.bytes += arrival.bytes() + group.len();
        let most = MAX_BYTES.max(max_bytes);
        if self.bytes > most {
            return Err(DlqCause::TooLarge.because(format!("the record's items have over {most} bytes")));
        }
        let Some(share) = self.by_workflow.get(workflow_id).map(|index| &mut self.all[*index]) else {
            self.by_workflow.insert(workflow_id.into(), self.all.len());
            let trace = arrival.trace.clone();
            self.all.push(Share {
                workflow_id: workflow_id.into(),
                group: group.into(),
                shard,
                case,
                items: item.into(),
                resend_key: arrival.resend_key,
                envelope: arrival.envelope.clone(),
                trace,
            });
            return Ok(());
        };
        if share.case != case {
            return Err(DlqCause::BadValue.because("an earlier event of the record reaches the same workflow by another case, and they must travel in one call"));
        } else if second == SecondEvent::IsDuplicate {
            self.duplicates += 1;
        } else if second == SecondEvent::IsRefused {
            return Err(DlqCause::BadValue.because("an earlier event of the record reaches the same workflow, and a record can make only one call to each"));
        } else if share
            .envelope
            .iter()
            .zip(&arrival.envelope)
            .any(|(one, other)| !one.can_share_signal(other))
        {
            return Err(DlqCause::BadValue.because("an earlier event of the record gives the same workflow's signal another name or other headers, and they must travel in one call"));
        } else if share.items.len() + item.len() + 6 * share.group.len() >= max_bytes {
            return Err(DlqCause::TooLarge.because(format!("the record's items for one workflow have over {max_bytes} bytes, and must travel in one signal")));
        } else {
            share.items.push(b',');
            share.items.extend_from_slice(item);
            share.resend_key =
                share.resend_key.zip(arrival.resend_key).map(|(all, its)| all.followed_by(its));
        }
        Ok(())
    }

    pub fn arrivals(&self) -> impl Iterator<Item = Arrival<'_>> {
        let Self { record, partition_id, offset, .. } = *self;
        self.all.iter().map(move |share| Arrival {
            partition: partition_id,
            offset,
            case: share.case,
            workflow_id: &share.workflow_id,
            target: Target {
                group: &share.group,
                topic: record.topic,
                shard: share.shard,
                timestamp: record.timestamp,
                ..Target::default()
            },
            item: Some(&share.items),
            resend_key: share.resend_key,
            envelope: share.envelope.clone(),
            trace: share.trace.clone(),
            record,
        })
    }
}
