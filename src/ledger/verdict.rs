//! Decides a record's fate from what was found of it. It has no I/O.

use std::borrow::Cow;
use std::sync::Arc;

use serde::Serialize;

use super::letters::Letter;
use super::sightings::{Batch, BatchEnd, Event, Kind, Place, Run, Seen, Sighting};
use crate::config::{GiveUp, Route, SignalFormat, StartFrom, WhenOpen};
use crate::now::CLOCK_SKEW;
use crate::wire::{CommitMetadata, ResendKey, WorkflowHash};

/// A worker writes a failed batch's dead letters within this time.
const LETTER_DELAY: i64 = 300_000;
/// A run that a `replace` ends closes within this time of the next one's start.
const REPLACE_DELAY: i64 = 5_000;

/// From the best to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Fate {
    Skipped,
    Delivered,
    DeadLetter,
    Unknown,
    Waiting,
    Twice,
    Missing,
}

impl Fate {
    pub const ALL: [Self; 7] = [
        Self::Delivered,
        Self::Skipped,
        Self::DeadLetter,
        Self::Waiting,
        Self::Unknown,
        Self::Missing,
        Self::Twice,
    ];

    pub fn label(self) -> &'static str {
        match self {
            Self::Skipped => "skipped",
            Self::Delivered => "delivered",
            Self::DeadLetter => "dead_letter",
            Self::Unknown => "unknown",
            Self::Waiting => "waiting",
            Self::Twice => "twice",
            Self::Missing => "missing",
        }
    }

    pub fn because(self, reason: impl Into<Cow<'static, str>>) -> Finding {
        Finding {
            fate: self,
            reason: reason.into(),
            event: None,
            batch_id: None,
            is_again: false,
            is_unsure: false,
        }
    }
}

#[derive(Clone)]
pub struct Finding {
    pub fate: Fate,
    pub reason: Cow<'static, str>,
    /// Where a history has the record.
    pub event: Option<Arc<Event>>,
    pub batch_id: Option<Arc<str>>,
    /// It was sent again on purpose.
    pub is_again: bool,
    /// A run that is not listed yet could change it.
    pub is_unsure: bool,
}

/// What is known of a record beside the histories.
pub struct Facts<'a> {
    pub place: Place,
    pub timestamp: i64,
    pub commit: Option<&'a (i64, Option<CommitMetadata>)>,
    pub letter: Option<&'a Letter>,
    /// Kafka may have deleted one.
    pub may_have_had_letter: bool,
    pub start_from: StartFrom,
    /// Why the record would wait, where an order or the lack of replicas says.
    pub stoppage: Option<&'static str>,
    pub now: i64,
}

/// What the rules send of a record to one workflow.
pub struct Sending<'a> {
    pub route: &'a Route,
    pub case: &'a Route,
    pub workflow: WorkflowHash,
    pub is_flush: bool,
    pub resend_key: Option<ResendKey>,
    pub retention: Option<i64>,
}

impl Facts<'_> {
    fn metadata(&self) -> Option<&CommitMetadata> {
        self.commit?.1.as_ref()
    }

    fn is_settled(&self, workflow: Option<WorkflowHash>) -> bool {
        let offset = self.place.1;
        self.commit.is_some_and(|(committed, _)| offset < *committed)
            || self.metadata().is_some_and(|it| it.has_settled(offset, workflow))
    }

    /// Whether it lies before where the bridge began to read, as after an offset reset.
    fn was_passed_over(&self) -> bool {
        self.metadata().is_none_or(|it| it.first.is_some_and(|first| self.place.1 < first))
    }

    pub fn dead_letter(&self) -> Option<Finding> {
        self.letter.map(|letter| Fate::DeadLetter.because(letter.cause_and_message.clone()))
    }

    /// For a record of which there is no trace. None where the bridge should have dealt with it.
    fn not_yet_or_never(&self, workflow: Option<WorkflowHash>) -> Option<Finding> {
        let is_unread = self.metadata().is_none_or(|it| self.place.1 >= it.read.unwrap_or(it.offset));
        let is_known_inside =
            self.metadata().and_then(|it| it.first).is_some_and(|first| self.place.1 >= first);
        let is_outside = self.is_settled(workflow) && !is_known_inside || self.commit.is_none();
        Some(match self.start_from {
            StartFrom::Time(start) if is_outside && self.timestamp < start.timestamp_millis() => Fate::Skipped.because("it is older than `start_from`"),
            StartFrom::Latest if is_outside => Fate::Unknown.because("it may lie before where the route began to read, by `start_from: latest` or an offset reset"),
            _ if self.is_settled(workflow) => return None,
            _ => Fate::Waiting.because(self.stoppage.unwrap_or(match is_unread {
                true => "the bridge has not read it yet, or has only just",
                false => "the bridge has read it, and holds it for its window, its turn or its workflow; `weir status` tells which",
            })),
        })
    }

    pub fn of_refused(&self, why: &str) -> Finding {
        let gone =
            || Fate::Unknown.because(format!("the rules refuse it, and no dead letter of it is left: {why}"));
        self.dead_letter().or_else(|| self.not_yet_or_never(None)).unwrap_or_else(gone)
    }
}

impl Sending<'_> {
    /// The event that a delivery leaves. The start of a signal-with-start has its signal's header too.
    fn kind(&self) -> Kind {
        match self.case.delivery {
            _ if self.is_flush => Kind::Flush,
            delivery if delivery.starts_activities() => Kind::Activity,
            delivery if delivery.runs_each_record() => Kind::Start,
            delivery if delivery.sends_updates() => Kind::Update,
            delivery if delivery.ends_workflows() => Kind::Ending,
            _ => Kind::Signal,
        }
    }

    pub fn judge(&self, facts: &Facts, seen: &Seen) -> Finding {
        let all = seen.sightings.get(&facts.place).into_iter().flatten();
        let mut sightings: Vec<_> = all.filter(|it| it.event.kind == self.kind()).cloned().collect();
        if sightings.iter().any(|it| !it.is_doubtful) {
            sightings.retain(|it| !it.is_doubtful);
        } else if sightings.is_empty() && facts.letter.is_none() {
            sightings.extend(self.unlisted(facts.place, seen));
        }
        sightings.sort_by_key(|it| (!seen.runs[it.event.run].is_undone, it.event.at));
        let findings: Vec<_> = sightings.iter().map(|sighting| self.follow(sighting, facts, seen)).collect();
        let stands = |(it, finding): &(&Sighting, &Finding)| {
            finding.fate == Fate::Delivered && !it.is_doubtful && !seen.runs[it.event.run].is_undone
        };
        let standing: Vec<_> = sightings.iter().zip(&findings).filter(stands).collect();
        for (index, (later, finding)) in standing.iter().enumerate() {
            if let Some((first, _)) = standing[..index].iter().find(|(it, _)| it.again == later.again) {
                let reason =
                    format!("it was first in event {} of the run {}", first.event.id, first.event.run_id)
                        .into();
                return Finding { fate: Fate::Twice, reason, ..(*finding).clone() };
            }
        }
        let taken = findings.iter().rfind(|it| it.fate == Fate::Delivered || it.fate == Fate::Twice);
        let found = taken.or(findings.iter().max_by_key(|it| it.fate != Fate::Missing)).cloned();
        found
            .or_else(|| facts.dead_letter())
            .or_else(|| facts.not_yet_or_never(Some(self.workflow)))
            .unwrap_or_else(|| {
                let finding = self.of_absent(facts, seen);
                Finding {
                    is_unsure: finding.fate != Fate::Skipped && !self.is_past_retention(facts),
                    ..finding
                }
            })
    }

    /// A call with several records has those up to its last offset.
    fn unlisted(&self, place: Place, seen: &Seen) -> Option<Sighting> {
        let has_several = self.kind() == Kind::Signal && self.case.signal.format != SignalFormat::Item;
        let later = seen.unlisted[seen.unlisted.partition_point(|(last, _)| *last < place)..].iter();
        let mut near =
            later.take_while(|(last, _)| if has_several { last.0 == place.0 } else { *last == place });
        let (_, event) = near.find(|(_, event)| event.kind == self.kind())?;
        Some(Sighting { event: event.clone(), again: None, is_doubtful: true })
    }

    /// What became of one delivery in its workflow.
    fn follow(&self, Sighting { event, again, .. }: &Sighting, facts: &Facts, seen: &Seen) -> Finding {
        let run = &seen.runs[event.run];
        let handed_on =
            seen.handed_on.get(&facts.place).into_iter().flatten().filter(|(its, _)| its == again);
        let batches: Vec<&Batch> = handed_on
            .map(|(_, index)| &seen.batches[*index])
            .filter(|it| seen.runs[it.run].chain == run.chain)
            .collect();
        let done: Vec<_> = batches.iter().filter(|it| it.end == BatchEnd::Done).collect();
        let standing = batches.iter().rfind(|it| !seen.runs[it.run].is_undone);
        let batch = done.first().copied().or(standing);
        let is_repeated = done
            .iter()
            .any(|it| it.at != done[0].at && seen.runs[it.run].is_undone != seen.runs[done[0].run].is_undone);
        let finding =
            match batch.map(|it| (it.end, &seen.runs[it.run])) {
                _ if is_repeated => Fate::Twice
                    .because("the activity completed a batch with it before a reset, and again after"),
                Some((BatchEnd::Done, _)) if event.kind == Kind::Activity => {
                    Fate::Delivered.because("its activity has completed")
                }
                Some((BatchEnd::Open, _)) if event.kind == Kind::Activity => {
                    Fate::Delivered.because("its activity is open")
                }
                Some((BatchEnd::Done, _)) => Fate::Delivered.because("its batch was handed on"),
                Some((BatchEnd::FailedAt(at), _)) => facts.dead_letter().unwrap_or_else(|| {
                    match facts.now - at < LETTER_DELAY
                        || (event.kind == Kind::Activity && facts.stoppage.is_some())
                    {
                        true => Fate::Waiting.because(
                            "the activity gave its batch up, and the dead letter is not written yet",
                        ),
                        false if facts.may_have_had_letter => Fate::Unknown.because(
                            "the activity gave its batch up, and Kafka may have deleted its dead letter",
                        ),
                        false => Fate::Missing
                            .because("the activity gave its batch up, and there is no dead letter"),
                    }
                }),
                Some((BatchEnd::Open, Run { bad_end: Some(end), .. })) => Fate::Missing
                    .because(format!("its run {end} before the activity had completed its batch")),
                Some((BatchEnd::Open, _)) => Fate::Delivered.because("its batch waits for the activity"),
                None if run.is_undone => {
                    Fate::Missing.because("a reset undid its run, and did not apply it again")
                }
                None => self.without_batch(event, (facts.place, again.clone()), seen),
            };
        Finding {
            event: Some(event.clone()),
            batch_id: batch.map(|it| it.id.clone()),
            is_again: again.is_some(),
            ..finding
        }
    }

    fn without_batch(&self, event: &Event, item: (Place, Option<Arc<str>>), seen: &Seen) -> Finding {
        let run = &seen.runs[event.run];
        let is_unseen = event.id > run.seen_until && matches!(event.kind, Kind::Start | Kind::Signal);
        match run.bad_end {
            Some(end) if is_unseen && (run.is_accumulator || !self.was_meant_to_end(run, event, seen)) => {
                return Fate::Missing.because(format!("its run {end} before a worker had seen it"));
            }
            _ if !run.is_accumulator || event.kind != Kind::Signal => {
                return Fate::Delivered.because("it is in the workflow's history");
            }
            _ => {}
        }
        let chain = || {
            seen.runs
                .iter()
                .filter(|it| it.chain == run.chain && !it.is_undone && it.started_at >= run.started_at)
        };
        for (end, held) in chain().filter_map(|it| Some((it.bad_end?, &it.held))) {
            match held {
                Some(held) if held.contains(&item) => {
                    return Fate::Missing
                        .because(format!("its accumulator {end} while it waited for a batch"));
                }
                Some(_) => {}
                None => {
                    return Fate::Unknown
                        .because(format!("its accumulator {end}, and the run cannot be replayed"));
                }
            }
        }
        let held = chain().find(|it| it.closed_at.is_none()).and_then(|it| it.held.as_ref());
        Fate::Delivered.because(match held.is_some_and(|held| held.contains(&item)) {
            true => "the accumulator has it, and waits to close its batch",
            false => "the accumulator took it",
        })
    }

    /// By a record of the route, or by Temporal's retry of the same start.
    fn was_meant_to_end(&self, run: &Run, event: &Event, seen: &Seen) -> bool {
        let replaces = self.route.by_case().iter().any(|case| case.workflow.when_open == WhenOpen::Replace);
        let took_over = |next: &Run| {
            next.id != run.id
                && next.started_at >= run.started_at
                && run.closed_at.is_some_and(|at| (at - next.started_at).abs() < REPLACE_DELAY)
        };
        let is_retry = |next: &Run| event.kind == Kind::Start && *next.continues == *run.id;
        run.is_ended_by_record || seen.runs.iter().any(|next| is_retry(next) || (replaces && took_over(next)))
    }

    fn is_past_retention(&self, facts: &Facts) -> bool {
        self.retention.is_some_and(|retention| facts.timestamp < facts.now - retention + CLOCK_SKEW)
    }

    /// For a record that the commit has passed, and that is in no history and no dead letter.
    fn of_absent(&self, facts: &Facts, seen: &Seen) -> Finding {
        let (kind, case, (partition, offset)) = (self.kind(), self.case, facts.place);
        let resend_window = case.resends.window.as_millis() as i64 + CLOCK_SKEW;
        let mut with_its_key =
            self.resend_key.and_then(|key| seen.resend_keys.get(&key)).into_iter().flatten();
        let is_resend =
            with_its_key.any(|(at, lowest)| *lowest < offset && facts.timestamp <= at + resend_window);
        let is_surrounded =
            seen.runs.iter().any(|run| run.reach.get(&partition).is_some_and(|it| it.contains(&offset)));
        let has_gap = seen.runs.is_empty()
            || seen
                .runs
                .iter()
                .any(|run| !run.continues.is_empty() && seen.runs.iter().all(|it| *it.id != *run.continues));
        let has_twin = self.resend_key.and_then(|key| seen.has_twin(key, facts.place));
        let gives_up = !case.delivery.starts_executions() && case.missing_workflow.then == GiveUp::Skip;
        let (fate, reason) = match kind {
            _ if is_resend => (Fate::Skipped, "it is a resend of an earlier record's item key"),
            _ if has_twin == Some(true) => {
                (Fate::Skipped, "it is a duplicate: a batch has another record with its item key")
            }
            _ if has_twin == Some(false) => (
                Fate::Unknown,
                "no batch has it, and its item key is only in one from before or after a quiet time",
            ),
            _ if seen.is_hiding => (
                Fate::Unknown,
                "a workflow task is running, which keeps the latest signals out of the history",
            ),
            _ if seen.unreadable.contains(&kind) => {
                (Fate::Unknown, "the history has calls that do not say which records they carry")
            }
            Kind::Flush => (Fate::Skipped, "it is a tombstone, and its flush took no signal of its own"),
            Kind::Start if case.workflow.when_open == WhenOpen::Skip && !seen.runs.is_empty() => {
                match case.workflow.id.rests_on_offsets() {
                    true => (
                        Fate::Unknown,
                        "another record has its workflow ID, so it may have run under that ID with a hash",
                    ),
                    false => (Fate::Skipped, "it is a duplicate: another record had started its workflow ID"),
                }
            }
            Kind::Ending
                if seen.runs.iter().any(|run| run.closed_at.is_some() || run.was_asked_to_cancel) =>
            {
                (Fate::Skipped, "its workflow had been ended already")
            }
            _ if self.is_past_retention(facts) && !is_surrounded => {
                (Fate::Unknown, "it is older than the namespace's retention, so its history may be gone")
            }
            _ if facts.was_passed_over() => {
                (Fate::Missing, "no history has it, and the group's offset was moved past it")
            }
            Kind::Update if case.reply_topic.is_some() => {
                (Fate::Unknown, "no history has it, as for an update that was rejected; its reply tells")
            }
            _ if gives_up && seen.runs.is_empty() => {
                (Fate::Skipped, "its workflow did not come, and `missing_workflow` skips those")
            }
            _ if gives_up => (
                Fate::Unknown,
                "no history has it; `missing_workflow` may have skipped it while no run was open",
            ),
            _ if has_gap && !is_surrounded => (
                Fate::Unknown,
                "the bridge committed it, and a run that could have it is gone, as after a deletion",
            ),
            _ if facts.may_have_had_letter => (
                Fate::Unknown,
                "no history has it, and Kafka has deleted dead letters that were written since",
            ),
            _ => (Fate::Missing, "the bridge committed it, and no history has it"),
        };
        fate.because(reason)
    }
}

/// Which of a record's findings stands for it. Each slice has those under one version of the rules, the file's first.
/// It is also `twice` where two versions have each delivered it whole.
pub fn choose(versions: &[&[Finding]]) -> (usize, usize, bool) {
    let worst = |(version, findings): (usize, &&[Finding])| {
        let (index, finding) = findings.iter().enumerate().max_by_key(|(_, it)| it.fate)?;
        Some((version, index, finding.fate, findings.iter().any(|it| it.event.is_some())))
    };
    let first_deliveries = versions.iter().filter_map(|findings| match findings {
        [Finding { fate: Fate::Delivered, event: Some(event), is_again: false, .. }] => Some(&event.run_id),
        _ => None,
    });
    let mut runs = first_deliveries.peekable();
    let is_twice = runs.peek().copied().is_some_and(|first| runs.any(|run| run != first));
    let rank = |&(_, _, fate, is_seen): &(usize, usize, Fate, bool)| {
        (!is_seen, fate != Fate::DeadLetter || is_seen, fate != Fate::Waiting || is_seen, fate)
    };
    let (version, index, ..) = versions.iter().enumerate().filter_map(worst).min_by_key(rank).unwrap_or((
        0,
        0,
        Fate::Unknown,
        false,
    ));
    (version, index, is_twice)
}
