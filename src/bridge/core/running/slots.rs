//! One partition's part of `max_running`.

use crate::wire::SlotClaim;

pub struct Slots {
    /// By workflows that run, may be running, or are about to be started.
    pub taken: u32,
    /// This many are proven to fit under the cap, beside all that other partitions claim.
    pub granted: u32,
    /// Past this many, a slot that comes free is left to a partition that has fewer.
    pub fair_limit: u32,
    /// When it last took one, in milliseconds since 1970.
    pub last_taken_at: i64,
    /// The offset below which starts wait for a commit to let them go.
    pub asked_until: i64,
    /// Only offsets below this may be started: Kafka holds a claim that says so.
    until: i64,
    /// What the next commit claims. It never has fewer than are taken or granted.
    pub planned: SlotClaim,
    committed: SlotClaim,
    /// The last owner's claim, until every record that it may have started has been read again.
    pub inherited: Option<SlotClaim>,
    /// Records below this offset may have been started by the last owner.
    pub inherited_until: i64,
}

impl Slots {
    pub fn new(inherited: Option<SlotClaim>) -> Self {
        let claim = inherited.unwrap_or_default();
        let inherited = inherited.filter(|claim| claim.held > 0);
        Self {
            taken: 0,
            granted: 0,
            fair_limit: 0,
            last_taken_at: claim.last_taken_at,
            asked_until: 0,
            until: claim.until,
            planned: inherited.map_or_else(SlotClaim::default, |it| SlotClaim {
                running: it.held,
                wanted: it.held,
                ..it
            }),
            committed: claim,
            inherited,
            inherited_until: claim.until,
        }
    }

    pub fn may_take(&self, offset: i64) -> bool {
        self.taken < self.granted.min(self.fair_limit) && offset < self.until
    }

    /// For a start whose workflow ID has a slot already.
    pub fn may_reuse(&self, offset: i64) -> bool {
        self.taken <= self.granted && offset < self.until
    }

    pub fn lacks_commit_for(&self, offset: i64) -> bool {
        offset >= self.until
    }

    /// Whether other partitions, or a start of its own, wait for the next commit.
    pub fn is_urgent(&self) -> bool {
        let (planned, committed) = (self.planned, self.committed);
        planned.held != committed.held
            || planned.wants_more() != committed.wants_more()
            || (planned.held > 0 && self.asked_until > self.until)
    }

    pub fn has_news(&self) -> bool {
        SlotClaim { until: self.committed.until, ..self.planned } != self.committed
    }

    /// The claim to commit now. A partition that is given up keeps only what its next owner must look for.
    pub fn draft(&mut self, is_given_up: bool) -> Option<SlotClaim> {
        if is_given_up && self.inherited.is_none() {
            (self.granted, self.planned.held) = (0, self.taken);
            (self.planned.running, self.planned.wanted) = (self.taken, self.taken);
        }
        if self.planned.held == 0 && self.planned.wanted == 0 {
            (self.until, self.planned) = (0, SlotClaim::default());
            return None;
        }
        Some(SlotClaim { until: self.until.max(self.asked_until), ..self.planned })
    }

    pub fn handle_committed(&mut self, claim: Option<SlotClaim>) {
        self.committed = claim.unwrap_or_default();
        self.until = self.committed.until;
    }
}
