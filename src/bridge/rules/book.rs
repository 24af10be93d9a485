//! The versions of a route's rules that a replica reads records under, and which of them decides a record.

use anyhow::Result;

use super::version::Version;
use crate::bridge::core::{CaseId, Claim, Fate, deciding};
use crate::bridge::intake::{Intake, Origin, Taken};
use crate::config::Route;
use crate::record::{Fetched, Record, Undecoded, Wanted};
use crate::wire::{Behind, WorkflowHash};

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
            unfiltered.filter.clear();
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
        claim: &Claim,
    ) -> Result<Taken<'a>, Undecoded> {
        let keeps_earlier = !claim.earlier.from(origin.offset).is_empty();
        self.asked = if keeps_earlier { self.choose(record, origin, claim)? } else { CURRENT };
        self.versions[self.asked].1.prepare(record, origin)
    }

    fn index_of(&self, id: &str) -> usize {
        self.versions.iter().position(|(known, _)| known == id).unwrap_or(CURRENT)
    }

    #[cold]
    fn choose(&mut self, record: &Record, origin: Origin, claim: &Claim) -> Result<usize, Undecoded> {
        let is_late = |id: &str| {
            let workflow = WorkflowHash::of(id);
            claim.behind.iter().any(|&Behind(known, .., is_late)| is_late && known == workflow)
        };
        let (mut is_stuck, can_exclude) = (false, self.excluder.is_some());
        let chosen = deciding(claim.earlier.from(origin.offset), origin.offset, |id| {
            self.asked = self.index_of(id);
            match self.versions[self.asked].1.prepare(record, origin) {
                Ok(Taken::Arrival { arrival, .. }) => is_stuck = can_exclude && is_late(arrival.workflow_id),
                Ok(Taken::Shares(shares)) => {
                    is_stuck = can_exclude && shares.arrivals().all(|it| is_late(it.workflow_id));
                }
                Ok(_) => return Ok(Fate::Skipped),
                Err(Undecoded::Refused(_)) => return Ok(Fate::Refused),
                Err(waiting) => return Err(waiting),
            }
            Ok(Fate::Item)
        })?;
        // `exclude` is how an operator gives a stuck group up, so it reaches back.
        if let Some(excluder) = self.excluder.filter(|_| is_stuck) {
            self.asked = excluder;
            match self.versions[excluder].1.prepare(record, origin) {
                Ok(Taken::Filtered) => return Ok(excluder),
                Err(waiting @ Undecoded::NeedsSchema(_)) => return Err(waiting),
                _ => {}
            }
        }
        Ok(chosen.map_or(CURRENT, |id| self.index_of(id)))
    }
}
