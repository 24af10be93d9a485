//! The conditions of `filter`, `exclude` and a case's `when`.

use std::collections::BTreeMap;

use super::Refusal;
use super::document::Place;
use super::view::{Sight, View};
use crate::config::{KeyPath, Root};

/// Each path with the values that match it.
pub struct Rules(Vec<(Place, Vec<String>)>);

impl Rules {
    pub fn new(rules: &BTreeMap<KeyPath, Vec<String>>, mut place: impl FnMut(&KeyPath) -> Place) -> Self {
        Self(rules.iter().map(|(path, values)| (place(path), values.clone())).collect())
    }

    pub fn look_at_value(&self) -> bool {
        self.0.iter().any(|(place, _)| place.path.root == Root::Value)
    }

    /// Whether each path matches, or with `wanted` false, whether none does. A tombstone has no value to judge.
    #[inline]
    pub fn all_are(&self, wanted: bool, view: &View, scratch: &mut String) -> Result<bool, Refusal> {
        for (place, values) in &self.0 {
            match (&place.path.root, &view.bad_key) {
                (Root::Key, Some(refusal)) => return Err(refusal.clone()),
                (Root::Value, _) if view.record.value.is_none() => continue,
                _ => {}
            }
            scratch.clear();
            let matches = view.push(place, Sight::HiddenToo, scratch).is_some() && values.contains(scratch);
            if matches != wanted {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
