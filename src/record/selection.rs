//! Takes an item's value from its record, as `item_value` says.

use std::borrow::Cow;

use super::document::Place;
use super::view::View;
use super::{DlqCause, Refusal, json};
use crate::config::{ItemValue, KeyPath, PathStep};

pub enum Selection {
    /// With a field named `data`, which a CloudEvent may lack, go the `specversion` and `data_base64` beside it.
    Path(Place, Option<[Place; 2]>),
    Fields(Vec<(String, Place)>),
}

impl Selection {
    pub fn new(item_value: Option<&ItemValue>, mut place: impl FnMut(&KeyPath) -> Place) -> Self {
        match item_value {
            None => Self::Path(place(&KeyPath::VALUE), None),
            Some(ItemValue::Path(path)) => {
                let own = place(path);
                let around_data = path.steps.strip_suffix(&[PathStep::Field("data".into())]);
                let beside = |parent: &[PathStep], name: &str| {
                    let steps = [parent, &[PathStep::Field(name.into())]].concat();
                    KeyPath { steps, ..path.clone() }
                };
                let of_event =
                    |parent| ["specversion", "data_base64"].map(|name| place(&beside(parent, name)));
                Self::Path(own, around_data.map(of_event))
            }
            Some(ItemValue::Fields(fields)) => {
                Self::Fields(fields.iter().map(|(name, path)| (name.clone(), place(path))).collect())
            }
        }
    }

    /// None where it is no part of the record's value.
    pub fn path(&self) -> Option<&KeyPath> {
        match self {
            Self::Path(place, _) => Some(&place.path).filter(|path| path.is_of_value()),
            Self::Fields(_) => None,
        }
    }

    /// The JSON to deliver. It borrows from the record where it can, and else from `scratch`.
    #[inline]
    pub fn take<'a>(&self, view: &View<'a>, scratch: &'a mut Vec<u8>) -> Result<&'a [u8], Refusal> {
        let why = match self {
            Self::Path(place, beside) => {
                let document = view.document(&place.path);
                let of_event = || {
                    let [version, base64] = beside.as_ref()?;
                    document.get(version).map(|_| document.get(base64).unwrap_or("null".into()))
                };
                match document.get(place).or_else(of_event) {
                    Some(Cow::Borrowed(json)) => return Ok(json.as_bytes()),
                    Some(Cow::Owned(json)) => {
                        *scratch = json.into_bytes();
                        return Ok(scratch);
                    }
                    None => view.explain(place),
                }
            }
            Self::Fields(fields) => {
                if write_fields(fields, view, scratch)? {
                    return Ok(scratch);
                }
                fields.iter().map(|(_, place)| view.explain(place)).collect::<Vec<_>>().join("; ")
            }
        };
        if view.record.value.is_none() {
            return Ok(b"null");
        }
        Err(DlqCause::BadValue.because(format!("no item_value: {why}")))
    }
}

/// Leaves out those that the record lacks. Returns whether it has any.
fn write_fields(fields: &[(String, Place)], view: &View, out: &mut Vec<u8>) -> Result<bool, Refusal> {
    out.clear();
    for (name, place) in fields {
        let start = out.len();
        out.push(if start == 0 { b'{' } else { b',' });
        json::write_string(out, name);
        out.push(b':');
        if !view.write_json(place, out)? {
            out.truncate(start);
        }
    }
    let has_any = !out.is_empty();
    out.push(b'}');
    Ok(has_any)
}
