//! The dead letters of a window's records.

use std::collections::{BTreeMap, HashMap};
use std::ops::ControlFlow;

use anyhow::Result;
use rdkafka::Offset;

use super::sightings::{Names, Place};
use crate::kafka::{Cluster, Reader};
use crate::wire::FailedBatch;
use crate::wire::dead_letter::{BATCH, CAUSE, MESSAGE, ROUTE, WORKFLOW, original};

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
        reader.read(&starts, |letter| {
            let record = original(letter).filter(|_| letter.header_text(ROUTE) == Some(route));
            let found = record.and_then(|it| Some((it, (names.index(it.topic, it.partition)?, it.offset))));
            if let Some((record, place)) =
                found.filter(|(it, place)| timestamp_of(*place) == Some(it.timestamp))
            {
                let text = |name| letter.header_text(name).unwrap_or_default();
                let batch =
                    record.header(BATCH).and_then(|json| serde_json::from_slice::<FailedBatch>(json).ok());
                let workflow_id =
                    record.header_text(WORKFLOW).map(String::from).or(batch.map(|it| it.workflow_id));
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
        Ok(letters)
    }

    /// The latest for that workflow's share of the record, or for any.
    pub fn of(&self, place: Place, workflow_id: Option<&str>) -> Option<&Letter> {
        let is_its = |letter: &&Letter| {
            letter.workflow_id.as_deref().zip(workflow_id).is_none_or(|(one, other)| one == other)
        };
        self.by_record.get(&place)?.iter().rfind(is_its)
    }
}
