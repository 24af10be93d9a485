//! Versions of the simulated route's rules.

use std::collections::BTreeMap;

use super::world::GROUPS;
use crate::bridge::core::{CaseId, CaseSettings, Core, Fate, PartitionId, deciding};
use crate::wire::{CommitMetadata, Stretch};

#[derive(Clone)]
pub struct ModelRules {
    /// From a record's group to its workflow's number, as a `workflow.id` or a `group_key` would say.
    pub shift: usize,
    pub cases: Vec<CaseSettings>,
}

impl ModelRules {
    pub fn version(&self) -> String {
        format!("{}.{}", self.shift, self.cases.iter().any(|case| case.windows.is_some()))
    }
}

/// By version.
pub type ControlTopic = BTreeMap<String, ModelRules>;

/// What one version makes of a record.
#[derive(Clone, Copy)]
pub struct Mapping {
    shift: usize,
    first_case: CaseId,
}

impl Mapping {
    pub fn of(self, group: usize, case: CaseId) -> (usize, CaseId) {
        (group - group % GROUPS + (group + self.shift) % GROUPS, self.first_case + case)
    }
}

/// The versions that a replica knows.
pub struct Book {
    current: ModelRules,
    earlier: BTreeMap<String, Mapping>,
}

impl Book {
    pub fn new(current: ModelRules) -> Self {
        Self { current, earlier: BTreeMap::new() }
    }

    pub fn learn_from(&mut self, metadata: &CommitMetadata, control: &ControlTopic, core: &mut Core) {
        for Stretch(version, ..) in metadata.stretches() {
            if version != self.current.version() && !self.earlier.contains_key(&version) {
                let ModelRules { shift, cases } = &control[&version];
                let first_case = core.learn_rules(&version, cases);
                self.earlier.insert(version, Mapping { shift: *shift, first_case });
            }
        }
    }

    pub fn mapping(&self, core: &Core, id: PartitionId, offset: i64) -> Mapping {
        let stretches = core.state_of(id).unwrap().resume.earlier.from(offset);
        let Ok(version) = deciding(stretches, offset, |_| Ok::<_, std::convert::Infallible>(Fate::Item));
        let earlier = version.and_then(|version| self.earlier.get(version));
        earlier.copied().unwrap_or(Mapping { shift: self.current.shift, first_case: 0 })
    }

    /// Every version has as many cases.
    pub fn own_case(&self, case: CaseId) -> CaseId {
        case % self.current.cases.len()
    }
}
