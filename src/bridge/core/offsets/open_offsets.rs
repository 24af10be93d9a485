//! A partition's offsets that are read and not settled, and which workflows keep the others back.

use std::collections::BTreeMap;
use std::time::Instant;

use super::bookmark::Bookmark;
use crate::bridge::core::backlog::Asides;
use crate::wire::{Behind, WorkflowHash};

/// The first offset of an undelivered parcel, or a dead letter's.
pub struct Open {
    /// None for a dead letter.
    pub workflow: Option<WorkflowHash>,
    pub clock: i64,
    pub read_at: Instant,
}

/// By offset and workflow, since a record that is split has items for several.
#[derive(Default)]
pub struct OpenOffsets(BTreeMap<(i64, Option<WorkflowHash>), Open>);

impl OpenOffsets {
    pub fn insert(&mut self, offset: i64, open: Open) {
        self.0.insert((offset, open.workflow), open);
    }

    pub fn remove(&mut self, offset: i64, workflow: Option<WorkflowHash>) {
        self.0.remove(&(offset, workflow));
    }

    pub fn first(&self) -> Option<(i64, &Open)> {
        self.0.first_key_value().map(|((offset, _), open)| (*offset, open))
    }

    /// The place below which all is settled, but for at most `most` workflows that lag or are aside. Lowest first.
    pub fn split_off_lagging(
        &self,
        asides: &Asides,
        lags: impl Fn(i64, &Open) -> bool,
        is_late: impl Fn(&Open) -> bool,
        mut rest: Bookmark,
        most: usize,
    ) -> (Bookmark, Vec<Behind>) {
        let mut lagging = foldhash::HashMap::default();
        for ((offset, _), open) in &self.0 {
            let place = Bookmark { offset: *offset, clock: open.clock };
            match open.workflow {
                Some(workflow) if lagging.contains_key(&workflow) => {}
                Some(workflow)
                    if lagging.len() < most && (lags(*offset, open) || asides.get(workflow).is_some()) =>
                {
                    lagging.insert(workflow, Behind(workflow, place.offset, place.clock, is_late(open)));
                }
                _ => {
                    rest = place;
                    break;
                }
            }
        }
        for (workflow, aside) in asides.iter() {
            let Bookmark { offset, clock } = aside.from;
            lagging.entry(workflow).or_insert(Behind(workflow, offset, clock, true)).3 = true;
        }
        let mut behind: Vec<Behind> = lagging.into_values().collect();
        behind.sort_unstable_by_key(|Behind(workflow, offset, ..)| (*offset, *workflow));
        if let Some(&Behind(_, offset, clock, _)) = behind.get(most)
            && offset < rest.offset
        {
            rest = Bookmark { offset, clock };
        }
        behind.retain(|Behind(_, offset, ..)| *offset < rest.offset);
        (rest, behind)
    }
}
