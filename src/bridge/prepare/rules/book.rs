//! The versions of a route's rules that a replica reads records under, and which of them decides a record.

use anyhow::Result;

use super::version::Version;
use crate::bridge::core::{CaseId, Fate, ResumePoint, deciding};
use crate::bridge::prepare::intake::{Intake, Origin, Taken};
use crate::config::{Clock, Route};
use crate::record::{Fetched, Record, Undecoded, Wanted};
use crate::wire::{Behind, WorkflowHash, to_json};

const CURRENT: usize = 0;

pub struct Rulebook {
    /// The current version is first.
    versions: Vec<(String, Intake)>,
    /// The current rules with no `filter`, so that only `exclude` filters a record out. None with no `exclude`.
    excluder: Option<usize>,
    /// The one that was last asked about a record.
    asked: usize,
}

impl Rulebook {
    pub fn new(current: &Version) -> Result<Self> {
        let Version { id, route_name, route } = current;
        let mut versions = vec![(id.clone(), Intake::new(route_name, route)?)];
        let mut excluder = None;
        if !route.exclude.is_empty() {
            let mut unfiltered: Route = route.clone();
            unfiltered.filter = Default::default();
            excluder = Some(versions.len());
            versions.push((String::new(), Intake::new(route_name, &unfiltered)?));
        }
        Ok(Self { versions, excluder, asked: CURRENT })
    }

    pub fn add(&mut self, id: &str, intake: Intake, first_case: CaseId) {
        self.versions.push((id.into(), intake.with_cases_from(first_case)));
    }

    pub fn current(&mut self) -> &mut Intake {
        &mut self.versions[CURRENT].1
    }

    /// The version that a schema which is wanted now must be given to.
    pub fn asker(&self) -> usize {
        self.asked
    }

    pub fn provide(&mut self, asker: usize, wanted: Wanted, fetched: Fetched) {
        self.versions[asker].1.decoder().provide(wanted, fetched);
    }

    #[inline]
    pub fn prepare<'a>(
        &'a mut self,
        record: &Record<'a>,
        origin: Origin,
        resume: &ResumePoint,
    ) -> Result<Taken<'a>, Undecoded> {
        if resume.earlier.from(origin.offset).is_empty() {
            self.asked = CURRENT;
            return self.versions[CURRENT].1.prepare(record, origin);
        }
        self.prepare_under_earlier(record, origin, resume)
    }

    fn index_of(&self, id: &str) -> usize {
        self.versions.iter().position(|(known, _)| known == id).unwrap_or(CURRENT)
    }

    #[cold]
    fn prepare_under_earlier<'a>(
        &'a mut self,
        record: &Record<'a>,
        origin: Origin,
        resume: &ResumePoint,
    ) -> Result<Taken<'a>, Undecoded> {
        let chosen = self.choose(record, origin, resume)?;
        let late = || resume.behind.iter().filter(|Behind(.., is_late)| *is_late);
        // `exclude` is how an operator gives stuck groups up, so it reaches back where a partition has any.
        let excluded =
            if late().next().is_some() { self.excluded(record, origin, chosen)? } else { Vec::new() };
        self.asked = chosen;
        let intake = &mut self.versions[chosen].1;
        // A group that is not stuck needs its last record to close its window.
        let has_windows = intake.route().accumulator.clock == Clock::Log;
        intake.prepare_but(record, origin, |index, workflow_id| {
            excluded.binary_search(&index).is_ok()
                && (!has_windows || late().any(|Behind(known, ..)| *known == WorkflowHash::of(workflow_id)))
        })
    }

    fn choose(&mut self, record: &Record, origin: Origin, resume: &ResumePoint) -> Result<usize, Undecoded> {
        let chosen = deciding(resume.earlier.from(origin.offset), origin.offset, |id| {
            self.asked = self.index_of(id);
            match self.versions[self.asked].1.prepare(record, origin) {
                Ok(Taken::Arrival { .. } | Taken::Shares(_)) => Ok(Fate::Item),
                Ok(_) => Ok(Fate::Skipped),
                Err(Undecoded::Refused(_)) => Ok(Fate::Refused),
                Err(waiting) => Err(waiting),
            }
        })?;
        Ok(chosen.map_or(CURRENT, |id| self.index_of(id)))
    }

    /// The elements that the current `exclude` matches, where the chosen rules split the record in the same way.
    fn excluded(&mut self, record: &Record, origin: Origin, chosen: usize) -> Result<Vec<usize>, Undecoded> {
        let split = |index: usize| to_json(&self.versions[index].1.route().split);
        let Some(excluder) = self.excluder.filter(|excluder| split(*excluder) == split(chosen)) else {
            return Ok(Vec::new());
        };
        self.asked = excluder;
        match self.versions[excluder].1.filtered(record, origin) {
            Err(Undecoded::Refused(_)) => Ok(Vec::new()),
            filtered => filtered,
        }
    }
}
