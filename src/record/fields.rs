//! What a case's placeholders take from one record.

use super::document::Place;
use super::view::{Kind, View};
use super::{DlqCause, Refusal, json};
use crate::config::{KeyPath, Root};

pub struct Fields<'a> {
    pub(super) view: View<'a>,
    /// Of the case's placeholders.
    pub(super) places: &'a [Place],
}

impl Fields<'_> {
    fn place(&self, path: &KeyPath) -> &Place {
        self.places.iter().find(|place| place.path == *path).expect("the decoder has each placeholder's path")
    }

    /// Says why there is nothing of use at a path.
    pub fn lack(&self, path: &KeyPath) -> Refusal {
        match &self.view.bad_key {
            Some(refusal) if path.root == Root::Key => refusal.clone(),
            _ => DlqCause::BadValue.because(self.view.explain(self.place(path))),
        }
    }

    /// Appends what is at a path, spelled as a key is.
    pub fn push_text(&self, path: &KeyPath, out: &mut String) -> Result<(), Refusal> {
        match self.view.spell(self.place(path), out) {
            None | Some(Kind::Other) => Err(self.lack(path)),
            Some(_) => Ok(()),
        }
    }

    /// For a path into the value or `let`. A tombstone has null everywhere.
    pub fn push_json(&self, path: &KeyPath, out: &mut Vec<u8>) -> Result<(), Refusal> {
        let of_tombstone = self.view.record.value.is_none().then(|| "null".into());
        let found =
            self.view.document(path).get(self.place(path)).or(of_tombstone).ok_or_else(|| self.lack(path))?;
        json::write_compact(out, found.as_bytes());
        Ok(())
    }
}
