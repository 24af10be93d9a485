//! Sends each fetched record where it belongs: to the core as an item, to the dead letters, or nowhere.

use std::sync::Arc;

use anyhow::Result;

use super::crew::Helper;
use super::intake::{Origin, Taken};
use super::rules::Rulebook;
use super::schemas::SchemaFetcher;
use crate::bridge::core::{Core, PartitionId};
use crate::bridge::dead_letters::{DeadLetters, Unwrapped};
use crate::bridge::route_context::RouteContext;
use crate::now::Now;
use crate::record::{DlqCause, Record, Undecoded};

/// Fewer records that lack a rule's path may be of other kinds.
const LEAST_UNSEEN: u64 = 3;
/// Helpers ask for schemas under numbers from here down, and versions of the rules from 0 up.
const FIRST_HELPER: usize = usize::MAX;

/// Counted here and posted once a second, to keep atomics out of the path of each record.
#[derive(Default)]
pub struct Tally {
    pub records: u64,
    pub filtered: u64,
    pub without_case: u64,
    pub tombstones: u64,
    pub duplicates: u64,
    /// An earlier owner wrote their dead letters.
    pub dead_already: u64,
    pub refetched: u64,
    /// Of the records and of those that were refetched.
    pub bytes: u64,
}

pub struct Sorter {
    context: Arc<RouteContext>,
    pub rules: Rulebook,
    /// Made when the route is first busy.
    helpers: Option<Vec<Helper>>,
    schemas: SchemaFetcher,
    pub dead_letters: DeadLetters,
    tally: Tally,
}

impl Sorter {
    pub fn new(context: Arc<RouteContext>) -> Result<Self> {
        Ok(Self {
            rules: Rulebook::new(&context.version)?,
            helpers: None,
            schemas: SchemaFetcher::new(context.registry.clone(), context.component.clone()),
            dead_letters: DeadLetters::new(context.clone()),
            tally: Tally::default(),
            context,
        })
    }

    pub fn take_tally(&mut self) -> Tally {
        std::mem::take(&mut self.tally)
    }

    pub fn unseen_path(&mut self) -> Option<String> {
        self.rules.current().decoder().unseen_path(LEAST_UNSEEN)
    }

    pub fn take_doubts(&mut self) -> Vec<String> {
        self.rules.current().decoder().take_doubts()
    }

    /// Takes in fetched schemas, and moves the dead letters on.
    pub fn poll(&mut self, core: &mut Core) {
        if let Some((asker, wanted, fetched)) = self.schemas.take_answer() {
            match self.helpers.as_mut().and_then(|helpers| helpers.get_mut(FIRST_HELPER - asker)) {
                Some(helper) => helper.intake.decoder().provide(wanted, fetched),
                None => self.rules.provide(asker, wanted, fetched),
            }
        }
        self.dead_letters.poll(core);
    }

    /// A replay's records are not what it fetches, and one record that is split may open many lanes.
    pub fn can_have_helpers(&self) -> bool {
        self.context.replay.is_none() && self.context.route.split.is_none()
    }

    /// Give them back before the next poll.
    pub fn lend_helpers(&mut self) -> Result<Vec<Helper>> {
        self.helpers.take().map_or_else(|| Helper::crew(&self.context.version), Ok)
    }

    pub fn take_helpers_back(&mut self, mut helpers: Vec<Helper>) {
        for (index, helper) in helpers.iter_mut().enumerate() {
            helper
                .wanted
                .take()
                .into_iter()
                .for_each(|wanted| self.schemas.fetch(FIRST_HELPER - index, wanted));
        }
        self.helpers = Some(helpers);
    }

    /// Returns false where the record must wait, and be offered again. `prepared` is what a helper has made of it.
    #[inline]
    pub fn take(
        &mut self,
        partition_id: PartitionId,
        fetched: &Record,
        prepared: Option<Taken>,
        core: &mut Core,
        now: Now,
    ) -> bool {
        let offset = fetched.offset;
        // Only a recreated or truncated log goes backwards, and its partition is then adopted afresh.
        let Some(state) = core.state_of(partition_id).filter(|state| offset >= state.next()) else {
            return true;
        };
        let (record, own_epoch, only) = match self.context.unwrap(fetched) {
            Unwrapped::Record { record, epoch, only } => (record, epoch, only),
            Unwrapped::Foreign => {
                core.handle_skipped(partition_id, offset, fetched.timestamp, now);
                self.count_good();
                self.tally.filtered += 1;
                return true;
            }
            Unwrapped::PastEnd => {
                core.advance(partition_id, offset);
                return false;
            }
        };
        if state.refused.contains(offset) {
            core.handle_skipped(partition_id, offset, fetched.timestamp, now);
            self.tally.records += 1;
            self.tally.dead_already += 1;
            return true;
        }
        let origin = Origin {
            partition_id,
            offset,
            epoch: own_epoch.as_deref().unwrap_or(&state.resume.epoch),
            is_dead_letter: self.context.reads_dead_letters(),
            only: &only,
        };
        match prepared.map_or_else(|| self.rules.prepare(&record, origin, &state.resume), Ok) {
            Ok(taken) => {
                let skipped = match taken {
                    Taken::Arrival { arrival, .. } => {
                        core.handle_arrival(arrival, now);
                        None
                    }
                    Taken::Shares(shares) => {
                        shares.arrivals().for_each(|arrival| core.handle_arrival(arrival, now));
                        self.tally.duplicates += shares.duplicates();
                        None
                    }
                    Taken::Filtered => Some(&mut self.tally.filtered),
                    Taken::NoCase => Some(&mut self.tally.without_case),
                    Taken::Tombstone => Some(&mut self.tally.tombstones),
                };
                if let Some(count) = skipped {
                    *count += 1;
                    core.handle_skipped(partition_id, offset, fetched.timestamp, now);
                }
                self.count_good();
            }
            Err(Undecoded::NeedsSchema(wanted)) => {
                self.schemas.fetch(self.rules.asker(), wanted);
                return false;
            }
            Err(Undecoded::Refused(refusal)) => {
                if !self.dead_letters.add(partition_id, offset, &record, refusal, core) {
                    return false;
                }
                core.handle_skipped(partition_id, offset, fetched.timestamp, now);
                self.tally.records += 1;
            }
        }
        self.tally.bytes += fetched.size() as u64;
        true
    }

    /// The same for a record that the second reader brings. It was counted when it first came.
    pub fn take_again(
        &mut self,
        partition_id: PartitionId,
        fetched: &Record,
        core: &mut Core,
        now: Now,
    ) -> bool {
        let offset = fetched.offset;
        let Some(state) = core.state_of(partition_id) else { return false };
        let is_of_use = offset < state.next() && !state.refused.contains(offset);
        let mut taken = None;
        if is_of_use && let Unwrapped::Record { record, epoch, only } = self.context.unwrap(fetched) {
            let origin = Origin {
                partition_id,
                offset,
                epoch: epoch.as_deref().unwrap_or(&state.resume.epoch),
                is_dead_letter: self.context.reads_dead_letters(),
                only: &only,
            };
            let resume = &state.resume;
            let was_read_alike = resume.reads_alike || offset >= resume.fetch_from.offset;
            let may_have_passed = !was_read_alike
                || self.context.route.uses_schemas()
                || !state.resume.earlier.from(offset).is_empty();
            match self.rules.prepare(&record, origin, resume) {
                Err(Undecoded::NeedsSchema(wanted)) => {
                    self.schemas.fetch(self.rules.asker(), wanted);
                    return false;
                }
                // With another schema, other settings or an earlier release it was left in Kafka, and then it has no dead letter.
                Err(Undecoded::Refused(refusal))
                    if may_have_passed || refusal.cause == DlqCause::NoTimestamp =>
                {
                    if !self.dead_letters.add(partition_id, offset, &record, refusal, core) {
                        return false;
                    }
                }
                Err(Undecoded::Refused(_)) => {}
                Ok(prepared) => {
                    self.dead_letters.count_good();
                    taken = Some(prepared);
                }
            }
        }
        match taken {
            Some(Taken::Arrival { arrival, .. }) => {
                core.handle_refetched(offset, fetched.timestamp, [arrival], now)
            }
            Some(Taken::Shares(shares)) => {
                core.handle_refetched(offset, fetched.timestamp, shares.arrivals(), now)
            }
            _ => core.handle_refetched(offset, fetched.timestamp, [], now),
        }
        self.tally.refetched += 1;
        self.tally.bytes += fetched.size() as u64;
        true
    }

    #[inline]
    fn count_good(&mut self) {
        self.dead_letters.count_good();
        self.tally.records += 1;
    }
}
