//! The dead letters of a window's records.

use std::collections::{BTreeMap, HashMap};
use std::ops::ControlFlow;

use anyhow::Result;
use rdkafka::Offset;

use super::sightings::{Names, Place};
use crate::kafka::{Cluster, Reader};
use crate::wire::dead_letter::{BATCH, CAUSE, MESSAGE, ROUTE, WORKFLOW, original};
use crate::wire::{FailedBatch, Record};

/// A record that is refused at each replay has ever more.
const MOST_OF_A_RECORD: usize = 64;

pub struct Letter {
    pub cause_and_message: String,
    /// None where it is for the whole record.
    workflow_id: Option<String>,
}

#[derive(Default)]
pub struct Letters {
    pub topic: String,
    /// Kafka has deleted some that were written before this time.
    pub gone_before: Option<i64>,
    by_record: HashMap<Place, Vec<Letter>>,
    /// By the letter's own partition and offset, which the calls of a replay name.
    pub records: BTreeMap<(i32, i64), Place>,
}

impl Letters {
    /// `timestamp_of` knows the records that are wanted. It blocks.
    pub fn read(
        cluster: &Cluster,
        reader: &Reader,
        (route, topic): (&str, String),
        names: &Names,
        timestamp_of: impl Fn(Place) -> Option<i64>,
    ) -> Result<Self> {
        let mut letters = Self { topic, ..Self::default() };
        if cluster.describe(&letters.topic)?.is_none() {
            return Ok(letters);
        }
        let starts: Vec<_> =
            cluster.partitions(&letters.topic)?.into_iter().map(|it| (it, Offset::Beginning)).collect();
        let bounds =
            cluster.bounds(&Vec::from_iter(starts.iter().map(|(partition, _)| partition.clone())))?;
        let cut = starts.iter().zip(bounds).filter(|(_, bounds)| bounds.low > 0);
        let mut oldest: HashMap<_, _> = cut.map(|((partition, _), _)| (partition.index, i64::MAX)).collect();
        reader.read(&starts, |letter| {
            oldest.entry(letter.partition).and_modify(|time| *time = letter.timestamp.min(*time));
            let record = original(letter).filter(|_| letter.header_text(ROUTE) == Some(route));
            let found = record.and_then(|it| Some((it, (names.index(it.topic, it.partition)?, it.offset))));
            if let Some((record, place)) =
                found.filter(|(it, place)| timestamp_of(*place) == Some(it.timestamp))
            {
                let text = |name| letter.header_text(name).unwrap_or_default();
                let workflow_id = workflow_of(&record);
                let known = letters.by_record.entry(place).or_default();
                known.retain(|it| it.workflow_id != workflow_id);
                known.truncate(MOST_OF_A_RECORD);
                known.push(Letter {
                    cause_and_message: format!("{}: {:.200}", text(CAUSE), text(MESSAGE)),
                    workflow_id,
                });
                letters.records.insert((letter.partition, letter.offset), place);
            }
            ControlFlow::Continue(())
        })?;
        Ok(Self { gone_before: oldest.into_values().max(), ..letters })
    }

    /// The latest for that workflow's share of the record, or for any.
    pub fn of(&self, place: Place, workflow_id: Option<&str>) -> Option<&Letter> {
        let is_its = |letter: &&Letter| {
            letter.workflow_id.as_deref().zip(workflow_id).is_none_or(|(one, other)| one == other)
        };
        self.by_record.get(&place)?.iter().rfind(is_its)
    }
}

/// Of a record from a dead letter: the one workflow whose events of it were given up, where the letter says.
pub fn workflow_of(record: &Record) -> Option<String> {
    let of_batch = || Some(serde_json::from_slice::<FailedBatch>(record.header(BATCH)?).ok()?.workflow_id);
    record.header_text(WORKFLOW).map(String::from).or_else(of_batch)
}
