//! Takes an item's value from its record, as `item_value` says.

use std::borrow::Cow;

use super::document::Place;
use super::view::View;
use super::{DlqCause, Refusal, json};
use crate::config::{ItemValue, KeyPath, PathStep};

pub enum Selection {
    Path(Place),
    /// A field named `data`, which a CloudEvent may lack.
    Data {
        data: Place,
        version: Place,
        base64: Place,
    },
    Fields(Vec<(String, Place)>),
}

impl Selection {
    pub fn new(item_value: Option<&ItemValue>, mut place: impl FnMut(&KeyPath) -> Place) -> Self {
        match item_value {
            None => Self::Path(place(&KeyPath::VALUE)),
            Some(ItemValue::Path(path)) if path.steps.last() == Some(&PathStep::Field("data".into())) => {
                let mut beside = |name: &str| {
                    let steps =
                        [&path.steps[..path.steps.len() - 1], &[PathStep::Field(name.into())]].concat();
                    place(&KeyPath { steps, ..path.clone() })
                };
                Self::Data {
                    data: beside("data"),
                    version: beside("specversion"),
                    base64: beside("data_base64"),
                }
            }
            Some(ItemValue::Path(path)) => Self::Path(place(path)),
            Some(ItemValue::Fields(fields)) => {
                Self::Fields(fields.iter().map(|(name, path)| (name.clone(), place(path))).collect())
            }
        }
    }

    /// None where it makes an object of its own.
    pub fn path(&self) -> Option<&KeyPath> {
        match self {
            Self::Path(place) | Self::Data { data: place, .. } => Some(&place.path),
            Self::Fields(_) => None,
        }
    }

    /// The JSON to deliver. It borrows from the record where it can, and else from `scratch`.
    #[inline]
    pub fn take<'a>(&self, view: &View<'a>, scratch: &'a mut Vec<u8>) -> Result<&'a [u8], Refusal> {
        let why = match self {
            Self::Path(place) => match view.value.get(place) {
                Some(value) => return Ok(kept(value, scratch)),
                None => view.explain(place),
            },
            Self::Data { data, version, base64 } => {
                let of_event =
                    || view.value.get(version).map(|_| view.value.get(base64).unwrap_or("null".into()));
                match view.value.get(data).or_else(of_event) {
                    Some(value) => return Ok(kept(value, scratch)),
                    None => view.explain(data),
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

#[inline]
fn kept<'a>(json: Cow<'a, str>, scratch: &'a mut Vec<u8>) -> &'a [u8] {
    match json {
        Cow::Borrowed(json) => json.as_bytes(),
        Cow::Owned(json) => {
            *scratch = json.into_bytes();
            scratch
        }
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
