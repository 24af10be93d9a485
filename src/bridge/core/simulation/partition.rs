//! A partition of the simulated Kafka.

use std::collections::BTreeMap;
use std::time::Instant;

use super::rules::Mapping;
use crate::bridge::core::{Arrival, CaseId, LogId, Offsets, PartitionId};
use crate::kafka::Bounds;
use crate::record::{Record, Target};
use crate::wire::{CommitMetadata, ResendKey, to_json};

#[derive(Default)]
pub struct Logged {
    pub group: usize,
    /// None for a tombstone that flushes.
    pub size: Option<usize>,
    pub timestamp: i64,
    pub case: CaseId,
    /// Its item key, where the bridge drops resends.
    pub key: Option<i64>,
    /// Its workflow rejects it as an update.
    pub is_invalid: bool,
    /// When it first came to a workflow that had closed, as a cancellation or a termination.
    pub void_at: Option<i64>,
    pub is_settled: bool,
    pub is_delivered: bool,
    pub is_orphan: bool,
    /// An operator has given it up, if it is not delivered.
    pub is_abandoned: bool,
}

#[derive(Default)]
pub struct ModelPartition {
    pub log: BTreeMap<i64, Logged>,
    pub end: i64,
    pub committed: Option<CommitMetadata>,
    pub has_owner: bool,
    /// A dead owner keeps its partitions for a session.
    pub free_at: Option<Instant>,
}

impl ModelPartition {
    /// `gap` is the offsets after it that have no record.
    pub fn append(&mut self, record: Logged, gap: i64) {
        self.log.insert(self.end, record);
        self.end += 1 + gap;
    }

    /// `next` is none for a partition that has no position. An epoch ends in the partition's `number`.
    pub fn offsets(&self, next: Option<i64>, number: usize, id: PartitionId, now: Instant) -> Offsets {
        let with_metadata =
            |metadata: &CommitMetadata| (metadata.offset, String::from_utf8(to_json(metadata)).unwrap());
        Offsets {
            log: LogId::default(),
            bounds: Bounds { low: 0, high: self.end },
            asked_at: now,
            next,
            committed: self.committed.as_ref().map(with_metadata),
            first: None,
            least_lease: Default::default(),
            dead_letters: Vec::new(),
            out_of_range: false,
            new_epoch: format!("epoch{id}/{number}"),
        }
    }

    pub fn commit(&mut self, metadata: &CommitMetadata) {
        let unsettled = self.log.range(..metadata.offset).find(|(_, record)| !record.is_settled);
        assert_eq!(unsettled.map(|(offset, _)| *offset), None, "promise 1: a commit passed this record");
        self.committed = Some(metadata.clone());
    }

    pub fn is_committed(&self) -> bool {
        self.committed.as_ref().map_or(0, |metadata| metadata.offset) == self.end
    }

    /// The item names its record, by `number` and offset.
    pub fn decode(
        &self,
        number: usize,
        partition_id: PartitionId,
        offset: i64,
        mapping: Mapping,
        take: impl FnOnce(Arrival),
    ) {
        let Logged { group, size, timestamp, case, key, .. } = self.log[&offset];
        let (group, case) = mapping.of(group, case);
        let item = size.map(|size| format!("{:<size$}", format!("{number} {offset}")));
        let group = group.to_string();
        let target = Target { group: &group, timestamp, ..Target::default() };
        let item = item.as_ref().map(String::as_bytes);
        let record = Record { partition: number as i32, offset, ..Record::default() };
        take(Arrival {
            partition: partition_id,
            offset,
            case,
            workflow_id: &group,
            target,
            item,
            resend_key: key.map(|key| ResendKey::of([group.as_bytes(), &key.to_be_bytes()])),
            envelope: None,
            trace: None,
            record,
        });
    }
}
