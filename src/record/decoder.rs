//! Applies a route's formats, filter and key paths to one record at a time.

use super::document::{Document, Place};
use super::elements::{Element, Elements};
use super::fields::Fields;
use super::format::{self, FormatReader};
use super::json::{self, Finder};
use super::registry::{Fetched, Schemas};
use super::rules::MatchRules;
use super::schema_id::Wanted;
use super::selection::Selection;
use super::view::{Recipe, View};
use super::{DlqCause, Record, Refusal, Undecoded, spelling};
use crate::config::{Format, KeyPath, KeySpec, PayloadFormat, Piece, Root, Route, Tombstones};

pub enum Decoded<'a> {
    Item(Keyed<'a>),
    /// A tombstone that flushes this group.
    Flush {
        case: usize,
        group: &'a str,
        fields: Fields<'a>,
    },
    Filtered,
    /// It matches none of the route's cases.
    NoCase,
    SkippedTombstone,
}

pub struct Keyed<'a> {
    /// An index into the route's `by_case`.
    pub case: usize,
    pub group: &'a str,
    /// None where the route has no `item_key`.
    pub key: Option<&'a str>,
    pub fields: Fields<'a>,
    value: &'a [u8],
    /// Where that is in the record, unless it was put together.
    pub(super) value_path: Option<&'a KeyPath>,
    pub(super) case_payload: PayloadFormat,
    header_names: &'a [String],
}

impl Keyed<'_> {
    #[inline]
    pub fn write_value(&self, out: &mut Vec<u8>) {
        if self.fields.view.value.pretty {
            json::write_compact(out, self.value)
        } else {
            out.extend_from_slice(self.value)
        }
    }

    /// Writes a [`crate::wire::Item`], splicing in the value's own bytes.
    #[inline]
    pub fn write_item(&self, key: &str, record: &Record, out: &mut Vec<u8>) {
        out.extend_from_slice(b"{\"key\":");
        json::write_string(out, key);
        out.extend_from_slice(b",\"value\":");
        self.write_value(out);
        out.extend_from_slice(b",\"topic\":");
        json::write_string(out, record.topic);
        out.extend_from_slice(b",\"partition\":");
        json::write_integer(out, record.partition.into());
        out.extend_from_slice(b",\"offset\":");
        json::write_integer(out, record.offset);
        out.extend_from_slice(b",\"timestamp\":");
        json::write_integer(out, record.timestamp);
        if !self.header_names.is_empty() {
            let spelled = |name| {
                let mut text = String::new();
                spelling::push_bytes(&mut text, record.header(name)?);
                Some((name, text))
            };
            let headers: std::collections::BTreeMap<_, _> =
                self.header_names.iter().filter_map(|name| spelled(name.as_str())).collect();
            out.extend_from_slice(b",\"headers\":");
            out.extend(crate::wire::to_json(&headers));
        }
        out.push(b'}');
    }
}

struct DecoderCase {
    when: MatchRules,
    item_value: Selection,
    placeholders: Vec<Place>,
    needs_group: bool,
    payload: PayloadFormat,
}

pub struct Decoder {
    value: Document,
    key: Document,
    /// Whether the path `key` means the key's bytes, whatever other paths parse.
    key_is_raw: bool,
    parses_key: bool,
    schemas: Schemas,
    split: Option<Place>,
    group_recipes: Vec<Recipe>,
    item_recipes: Option<Vec<Recipe>>,
    filter: MatchRules,
    exclude: MatchRules,
    cases: Vec<DecoderCase>,
    tombstones: Tombstones,
    header_names: Vec<String>,
    group: String,
    item_key: String,
    selected: Vec<u8>,
    has_matched_case: bool,
    /// Why the last record was skipped, once that has been asked for.
    skip_reason: Option<String>,
}

impl Decoder {
    pub fn new(route: &Route) -> anyhow::Result<Self> {
        let key_is_raw = matches!(route.key_format, None | Some(Format::Bytes));
        let (mut value_finder, mut key_finder, mut parses_key) =
            (Finder::default(), Finder::default(), false);
        let mut place = |path: &KeyPath| {
            parses_key |= path.root == Root::Key && !(key_is_raw && path.steps.is_empty());
            let finder = if path.root == Root::Key { &mut key_finder } else { &mut value_finder };
            Place { id: finder.want(&path.steps), path: path.clone() }
        };
        let mut recipes = |spec: &KeySpec| -> Vec<Recipe> {
            let mut piece = |piece: &Piece<KeyPath>| match piece {
                Piece::Text(text) => Piece::Text(text.clone()),
                Piece::Hole(path) => Piece::Hole(place(path)),
            };
            spec.0.iter().map(|recipe| recipe.0.iter().map(&mut piece).collect()).collect()
        };
        let (group_recipes, item_recipes) =
            (recipes(&route.group_key), route.item_key.as_ref().map(&mut recipes));
        let split = route.split.as_ref().map(&mut place);
        let filter = MatchRules::new(&route.filter, &mut place);
        let exclude = MatchRules::new(&route.exclude, &mut place);
        let mut cases = Vec::new();
        for (index, case) in route.by_case().iter().enumerate() {
            let when = route.cases.get(index).map(|written| written.when.clone()).unwrap_or_default();
            cases.push(DecoderCase {
                placeholders: case.record_paths().map(|(_, path)| place(path)).collect(),
                needs_group: case.needs_group(),
                payload: case.payload(),
                when: MatchRules::new(&when, &mut place),
                item_value: Selection::new(case.item_value.as_ref(), &mut place),
            });
        }
        let key_format = route.key_format.unwrap_or_default();
        let value = FormatReader::new(&format::VALUE, route.format, route.schema.as_ref(), route)?;
        let key = FormatReader::new(&format::KEY, key_format, route.key_schema.as_ref(), route)?;
        Ok(Self {
            value: Document::new(value, value_finder, route.json_in_string),
            key: Document::new(key, key_finder, false),
            key_is_raw,
            parses_key,
            schemas: Schemas::default(),
            split,
            group_recipes,
            item_recipes,
            filter,
            exclude,
            cases,
            tombstones: route.tombstones,
            header_names: route.headers.to_vec(),
            group: String::new(),
            item_key: String::new(),
            selected: Vec::new(),
            has_matched_case: false,
            skip_reason: None,
        })
    }

    /// Answers [`Undecoded::NeedsSchema`].
    pub fn provide(&mut self, wanted: Wanted, fetched: Fetched) {
        self.schemas.insert(wanted, fetched);
    }

    /// It costs time for each record that is skipped.
    pub fn keep_skip_reasons(&mut self) {
        self.skip_reason = Some(String::new());
    }

    pub fn skip_reason(&self) -> Option<&str> {
        self.skip_reason.as_deref()
    }

    /// Says so where all records, and at least so many, were skipped for a path that none of them has.
    pub fn unseen_path(&self, least: u64) -> Option<String> {
        let of_cases = || {
            self.cases.iter().find_map(|case| case.when.unseen_in(least)).filter(|_| !self.has_matched_case)
        };
        let in_filter = self.filter.unseen_in(least).map(|why| ("filter", why));
        let (key, why) = in_filter.or_else(|| of_cases().map(|why| ("cases", why)))?;
        Some(format!("every record is skipped, since none has a path of `{key}`: {why}"))
    }

    /// Call before each record.
    #[inline]
    pub fn begin_record(&mut self) {
        self.schemas.forget_used_denials();
    }

    /// None where the route does not split, or the record is a tombstone.
    #[inline]
    pub fn split(&mut self, record: &Record) -> Result<Option<Elements>, Undecoded> {
        let (Some(place), Some(_)) = (&self.split, record.value) else { return Ok(None) };
        if let Some(reason) = &mut self.skip_reason {
            *reason = format!("{} is empty", place.path);
        }
        self.value.split(place, record, &mut self.schemas).map(Some)
    }

    /// An `element` takes the place of the record's value.
    pub fn decode<'a>(
        &'a mut self,
        record: &Record<'a>,
        element: Option<&'a Element>,
    ) -> Result<Decoded<'a>, Undecoded> {
        let tombstone = record.value.is_none();
        match self.tombstones {
            Tombstones::Skip if tombstone => return Ok(Decoded::SkippedTombstone),
            Tombstones::DeadLetter if tombstone => {
                return Err(DlqCause::Tombstone.because("the record is a tombstone: it has no value").into());
            }
            _ => {}
        }
        let value = match element {
            Some(element) => self.value.read_element(element)?,
            None => self.value.read(record.value, record, &mut self.schemas)?,
        };
        let key = self.key.read(record.key.filter(|_| self.parses_key), record, &mut self.schemas);
        let (key, bad_key) = match key {
            Ok(key) => (Some(key), None),
            // A filter may skip the record, or another path may do, so a bad key matters only when it is needed.
            Err(Undecoded::Refused(refusal)) => (None, Some(refusal)),
            Err(waiting) => return Err(waiting),
        };
        let view = View { record: *record, value, key, bad_key, key_is_raw: self.key_is_raw };
        let scratch = &mut self.group;
        for (key, rules, wanted) in [("filter", &self.filter, true), ("exclude", &self.exclude, false)] {
            if let Some(place) = rules.first_that_is_not(wanted, &view, scratch)? {
                if let Some(reason) = &mut self.skip_reason {
                    *reason = format!("{key}: {}", view.describe(place));
                }
                return Ok(Decoded::Filtered);
            }
        }
        let Some((index, case)) = first_match(&self.cases, &view, scratch)? else {
            if let Some(reason) = &mut self.skip_reason {
                let rules = self.cases.iter().map(|case| &case.when);
                let places = rules.filter_map(|when| when.first_that_is_not(true, &view, scratch).ok()?);
                let mut seen: Vec<_> = places.map(|place| view.describe(place)).collect();
                seen.dedup();
                *reason = if seen.is_empty() { "it is a tombstone".into() } else { seen.join("; ") };
            }
            return Ok(Decoded::NoCase);
        };
        self.has_matched_case |= !tombstone;
        match view.make_key(&self.group_recipes, &mut self.group, DlqCause::NoGroupKey, "group key") {
            Err(refusal) if case.needs_group => return Err(refusal.into()),
            Err(_) => self.group.clear(),
            Ok(()) => {}
        }
        let places = &case.placeholders;
        if tombstone && self.tombstones == Tombstones::Flush {
            return Ok(Decoded::Flush { case: index, group: &self.group, fields: Fields { view, places } });
        }
        if let Some(recipes) = &self.item_recipes {
            view.make_key(recipes, &mut self.item_key, DlqCause::NoItemKey, "item key")?;
        }
        let value = case.item_value.take(&view, &mut self.selected)?;
        let key = self.item_recipes.is_some().then_some(self.item_key.as_str());
        Ok(Decoded::Item(Keyed {
            case: index,
            group: &self.group,
            key,
            value,
            fields: Fields { view, places },
            value_path: case.item_value.path(),
            case_payload: case.payload,
            header_names: &self.header_names,
        }))
    }
}

#[inline]
fn first_match<'a>(
    cases: &'a [DecoderCase],
    view: &View,
    scratch: &mut String,
) -> Result<Option<(usize, &'a DecoderCase)>, Refusal> {
    for (index, case) in cases.iter().enumerate() {
        let can_match = view.record.value.is_some() || !case.when.look_at_value();
        if can_match && case.when.first_that_is_not(true, view, scratch)?.is_none() {
            return Ok(Some((index, case)));
        }
    }
    Ok(None)
}
