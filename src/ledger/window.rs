//! As many records as are accounted for at once, which bounds the memory.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use anyhow::Result;

use super::rules::{Plan, Rules};
use super::sightings::{Place, key_of_first};
use super::verdict::{Finding, choose};
use crate::record::Record;
use crate::wire::ResendKey;

const MOST_LINES: usize = 300_000;
const MOST_WORKFLOWS: usize = 20_000;

pub enum Expected {
    Sent { workflow: u32, case: usize, is_flush: bool, resend_key: Option<ResendKey> },
    Skipped(Cow<'static, str>),
    Refused(Box<str>),
}

/// What one version of the rules makes of a record, for one of its workflows.
pub struct Line {
    pub place: Place,
    pub timestamp: i64,
    pub version: usize,
    pub expected: Expected,
}

pub struct Workflow {
    pub id: Arc<str>,
    pub group: Box<str>,
    /// Any that sends to it.
    pub version: usize,
    pub lines: Vec<u32>,
}

#[derive(Default)]
pub struct Window {
    /// In the order of places, and then of versions.
    pub lines: Vec<Line>,
    pub workflows: Vec<Workflow>,
    /// By version, as each has its namespace.
    known: Vec<foldhash::HashMap<Arc<str>, u32>>,
}

impl Window {
    pub fn is_full(&self) -> bool {
        self.lines.len() >= MOST_LINES || self.workflows.len() >= MOST_WORKFLOWS
    }

    pub fn is_too_full_for(&self, span: &Range<i64>) -> bool {
        self.lines.len() as i64 + (span.end - span.start) > MOST_LINES as i64
    }

    pub fn add(
        &mut self,
        record: &Record,
        (partition, epoch): (u32, &str),
        versions: &mut [Rules],
        group: Option<&str>,
    ) -> Result<()> {
        self.known.resize_with(versions.len(), Default::default);
        let (place, timestamp) = ((partition, record.offset), record.timestamp);
        if let Some(group) = group {
            let mut readers = versions.iter_mut().filter(|rules| rules.may_have_read(record));
            if !readers.try_fold(false, |has, rules| anyhow::Ok(has || rules.groups.has(record, group)?))? {
                return Ok(());
            }
        }
        for (version, rules) in
            versions.iter_mut().enumerate().filter(|(_, rules)| rules.may_have_read(record))
        {
            let (before, is_split) = (self.lines.len(), rules.route().split.is_some());
            let route = rules.route();
            let dedups_batches = route.item_key.is_some()
                && route.by_case().iter().any(|it| it.delivery.starts_activities() && it.sends_batches());
            rules.plan(record, epoch, |plan| {
                let expected = match plan {
                    Plan::Send(arrival) if is_split && group.is_some_and(|it| it != arrival.target.group) => {
                        return;
                    }
                    Plan::Send(arrival) => Expected::Sent {
                        workflow: self.expect(version, arrival.workflow_id, arrival.target.group),
                        case: arrival.case,
                        is_flush: arrival.item.is_none(),
                        resend_key: arrival
                            .resend_key
                            .or_else(|| key_of_first(arrival.item.filter(|_| dedups_batches)?)),
                    },
                    Plan::Skip(why) => Expected::Skipped(why),
                    Plan::Refuse(why) => Expected::Refused(why.into()),
                };
                self.lines.push(Line { place, timestamp, version, expected });
            })?;
            if self.lines.len() == before {
                let expected = Expected::Skipped("the rules skip the group's events in it".into());
                self.lines.push(Line { place, timestamp, version, expected });
            }
        }
        Ok(())
    }

    /// For the line that is added next.
    fn expect(&mut self, version: usize, id: &str, group: &str) -> u32 {
        let index = self.known[version].get(id).copied().unwrap_or_else(|| {
            let (id, index) = (Arc::<str>::from(id), self.workflows.len() as u32);
            self.known[version].insert(id.clone(), index);
            self.workflows.push(Workflow { id, group: group.into(), version, lines: Vec::new() });
            index
        });
        self.workflows[index as usize].lines.push(self.lines.len() as u32);
        index
    }

    pub fn lines_of<'a>(&'a self, workflow: &'a Workflow) -> impl Iterator<Item = &'a Line> {
        workflow.lines.iter().map(|index| &self.lines[*index as usize])
    }

    pub fn workflow_of(&self, line: &Line) -> Option<&Workflow> {
        if let Expected::Sent { workflow, .. } = line.expected {
            self.workflows.get(workflow as usize)
        } else {
            None
        }
    }

    /// For each record: its lines under the file's rules, the line that stands for it, and whether two versions have delivered it.
    pub fn records<'a>(
        &'a self,
        findings: &'a [Finding],
    ) -> impl Iterator<Item = (Range<usize>, usize, bool)> {
        let mut next = 0;
        self.lines.chunk_by(|one, other| one.place == other.place).map(move |lines| {
            let ranges = lines.chunk_by(|one, other| one.version == other.version).map(|lines| {
                next += lines.len();
                next - lines.len()..next
            });
            let ranges: Vec<_> = ranges.collect();
            let (version, index, is_twice) =
                choose(&Vec::from_iter(ranges.iter().map(|it| &findings[it.clone()])));
            (ranges[0].clone(), ranges[version].start + index, is_twice)
        })
    }
}
