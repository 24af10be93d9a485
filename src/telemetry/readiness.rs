//! Whether the process is ready. A route, mirror or worker that cannot run does not make it unready while another runs.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;

use super::lock;

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// It began with the process, and has neither been ready nor had a problem.
    Awaited,
    Ready,
    Unready,
    /// The file no longer has it. What its last tasks still say is ignored.
    Removed,
}

struct Readiness {
    components: BTreeMap<String, State>,
    /// Those whose namespace cannot be used.
    cut_off: BTreeSet<String>,
}

static READINESS: Mutex<Readiness> =
    Mutex::new(Readiness { components: BTreeMap::new(), cut_off: BTreeSet::new() });

fn change(name: &str, next: impl FnOnce(Option<State>) -> Option<State>) {
    let components = &mut lock(&READINESS).components;
    if let Some(state) = next(components.get(name).copied()) {
        components.insert(name.into(), state);
    }
}

pub fn wait_for(name: &str) {
    change(name, |_| Some(State::Awaited));
}

/// For a part that is about to start.
pub fn admit(name: &str) {
    change(name, |state| (state != Some(State::Awaited)).then_some(State::Unready));
}

pub fn set_cut_off(names: BTreeSet<String>) {
    lock(&READINESS).cut_off = names;
}

pub(super) fn set_ready(name: &str, is_ready: bool) {
    change(name, |state| match (state, is_ready) {
        (Some(State::Removed), _) | (Some(State::Awaited), false) => None,
        (_, true) => Some(State::Ready),
        (_, false) => Some(State::Unready),
    });
}

pub(super) fn note_problem(name: &str) {
    change(name, |state| (state == Some(State::Awaited)).then_some(State::Unready));
}

pub(super) fn remove(name: &str) {
    change(name, |_| Some(State::Removed));
}

pub(super) fn is_removed(name: &str) -> bool {
    lock(&READINESS).components.get(name) == Some(&State::Removed)
}

/// What keeps the process from being ready.
pub fn unready() -> Vec<String> {
    lock(&READINESS).unready()
}

/// All that does not run, whether or not the process is ready without it.
pub fn idle() -> Vec<String> {
    let readiness = lock(&READINESS);
    readiness.present().filter(|name| !readiness.runs(name)).cloned().collect()
}

/// A server's name, such as `kafka`, has no kind before it.
fn is_part(name: &str) -> bool {
    name.contains('/')
}

impl Readiness {
    fn present(&self) -> impl Iterator<Item = &String> {
        self.components.iter().filter(|(_, state)| **state != State::Removed).map(|(name, _)| name)
    }

    fn runs(&self, name: &str) -> bool {
        self.components[name] == State::Ready && !self.cut_off.contains(name)
    }

    fn unready(&self) -> Vec<String> {
        let parts = || self.present().filter(|name| is_part(name));
        let is_worker = |name: &String| name.starts_with("worker/");
        // A worker beside routes that all cannot run has nothing to do.
        let has_only_workers = parts().all(is_worker);
        let has_work = parts().any(|name| self.runs(name) && (has_only_workers || !is_worker(name)));
        let is_awaited =
            |name: &String| self.components[name] == State::Awaited && !self.cut_off.contains(name);
        let is_excused = |name: &String| has_work && is_part(name) && !is_awaited(name);
        self.present().filter(|name| !self.runs(name) && !is_excused(name)).cloned().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::State::*;
    use super::*;

    fn unready_among(components: &[(&str, State)]) -> String {
        let components = components.iter().map(|(name, state)| (name.to_string(), *state)).collect();
        Readiness { components, cut_off: ["route/cut".into()].into() }.unready().join(" ")
    }

    #[test]
    fn a_part_that_cannot_run_is_excused_only_beside_one_that_has_work() {
        assert_eq!(unready_among(&[("route/a", Ready), ("route/b", Unready), ("route/cut", Awaited)]), "");
        assert_eq!(unready_among(&[("worker/a", Ready), ("worker/b", Unready), ("route/c", Removed)]), "");
        assert_eq!(
            unready_among(&[("route/a", Ready), ("route/b", Awaited), ("kafka", Unready)]),
            "kafka route/b"
        );
        assert_eq!(
            unready_among(&[("route/b", Unready), ("route/cut", Ready), ("worker/a", Ready)]),
            "route/b route/cut"
        );
    }
}
