//! Applies a route's formats, filter and key paths to one record at a time.

use super::document::{Document, Place};
use super::doubts::{Doubts, is_cloud_event};
use super::elements::{Element, Elements};
use super::explanation::{Explainer, Explanation};
use super::expression::{self, Compiler, Lets};
use super::fields::Fields;
use super::format::{self, FormatReader};
use super::judge::{Judge, Verdict};
use super::places::Places;
use super::registry::{Fetched, Schemas};
use super::schema_id::Wanted;
use super::selection::Selection;
use super::view::{Recipe, View};
use super::{DlqCause, Record, Undecoded, json, shapes, spelling};
use crate::config::{Format, ItemValue, KeyPath, KeySpec, KeyWindow, PayloadFormat, Route, Tombstones};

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
    item_value: Selection,
    placeholders: Vec<Place>,
    needs_group: bool,
    payload: PayloadFormat,
    /// The names of `let` that must have values for any call, and those that an item needs besides.
    call_lets: Vec<usize>,
    item_lets: Vec<usize>,
}

impl DecoderCase {
    fn new(case: &Route, places: &mut Places) -> Self {
        let placeholders = || case.record_paths().map(|(_, path)| path);
        let of_item = case.item_value.iter().flat_map(ItemValue::paths);
        Self {
            item_value: Selection::new(case.item_value.as_ref(), |path| places.add(path)),
            placeholders: placeholders().map(|path| places.add(path)).collect(),
            needs_group: case.needs_group(),
            payload: case.payload(),
            call_lets: places.lets_in(case.group_key.paths().chain(placeholders())),
            item_lets: places.lets_in(case.item_key.iter().flat_map(KeySpec::paths).chain(of_item)),
        }
    }
}

pub struct Decoder {
    value: Document,
    key: Document,
    key_is_raw: bool,
    parses_key: bool,
    window_bytes: usize,
    /// Whether the format gives an empty value a meaning.
    reads_empty: bool,
    doubts: Doubts,
    schemas: Schemas,
    split: Option<Place>,
    /// None where the route has no expression.
    lets: Option<Lets>,
    judge: Judge,
    group_recipes: Vec<Recipe>,
    item_recipes: Option<Vec<Recipe>>,
    cases: Vec<DecoderCase>,
    tombstones: Tombstones,
    header_names: Vec<String>,
    group: String,
    item_key: String,
    selected: Vec<u8>,
    explainer: Option<Explainer>,
}

impl Decoder {
    pub fn new(route: &Route) -> anyhow::Result<Self> {
        let (mut places, mut compiler, mut names) = (Places::new(route), Compiler::new(route), Vec::new());
        for (name, text) in route.lets.iter() {
            names.push((name.clone(), places.bind(format!("let.{name}"), compiler.next_let(text))?));
        }
        let judge = Judge::new(route, &compiler, &mut places)?;
        let group_recipes = places.recipes(&route.group_key);
        let item_recipes = route.item_key.as_ref().map(|spec| places.recipes(spec));
        let split = route.split.as_ref().map(|path| places.add(path));
        let mut cases: Vec<_> =
            route.by_case().iter().map(|case| DecoderCase::new(case, &mut places)).collect();
        // Or their failures would count nowhere.
        cases.iter_mut().for_each(|case| case.item_lets.extend(places.unused_lets()));
        let has_expressions = !names.is_empty() || route.conditions().any(|(_, it)| it.expression.is_some());
        let key_format = route.key_format.unwrap_or_default();
        let value = FormatReader::new(&format::VALUE, route.format, route.schema.as_ref(), route)?;
        let key = FormatReader::new(&format::KEY, key_format, route.key_schema.as_ref(), route)?;
        Ok(Self {
            value: Document::new(value, places.value, route.json_in_string),
            key: Document::new(key, places.key, route.json_in_string),
            key_is_raw: places.key_is_raw,
            parses_key: places.parses_key,
            window_bytes: route.key_window.map_or(0, KeyWindow::bytes),
            reads_empty: matches!(route.format, Format::Text | Format::Bytes)
                || (route.format == Format::Protobuf && route.schema.is_some()),
            doubts: Doubts::new(route),
            schemas: Schemas::default(),
            split,
            lets: has_expressions.then(|| Lets::new(names, places.lets)),
            judge,
            group_recipes,
            item_recipes,
            cases,
            tombstones: route.tombstones,
            header_names: route.headers.to_vec(),
            group: String::new(),
            item_key: String::new(),
            selected: Vec::new(),
            explainer: None,
        })
    }

    /// It gives each record's group, whatever else the route would make of the record.
    pub fn of_groups(route: &Route) -> anyhow::Result<Self> {
        let mut decoder = Self::new(&route.for_groups_alone())?;
        decoder.cases.iter_mut().for_each(|case| case.item_lets.clear());
        Ok(decoder)
    }

    /// Answers [`Undecoded::NeedsSchema`].
    pub fn provide(&mut self, wanted: Wanted, fetched: Fetched) {
        self.schemas.insert(wanted, fetched);
    }

    /// From the first call on, it explains each record.
    pub fn explainer(&mut self) -> &mut Explainer {
        self.explainer.get_or_insert_default()
    }

    pub fn unseen_path(&self, least: u64) -> Option<String> {
        self.judge.unseen_path(least)
    }

    pub fn take_doubts(&mut self) -> Vec<String> {
        self.doubts.take()
    }

    /// Some producers write an empty value for an event with no data.
    #[inline]
    fn value_of<'a>(&self, record: &Record<'a>) -> Option<&'a [u8]> {
        record.value.filter(|value| {
            !value.is_empty()
                || self.reads_empty
                || self.value.has_schema_header(record)
                || !is_cloud_event(record)
        })
    }

    /// Call before each record.
    #[inline]
    pub fn begin_record(&mut self) {
        self.schemas.forget_used_denials();
    }

    /// None where the route does not split, or the record is a tombstone.
    #[inline]
    pub fn split(&mut self, record: &Record) -> Result<Option<Elements>, Undecoded> {
        let (Some(place), Some(_)) = (&self.split, self.value_of(record)) else { return Ok(None) };
        if let Some(explainer) = &mut self.explainer {
            let reason = Some(format!("{} is empty", place.path));
            explainer.last = Explanation { rule: Some("split".into()), reason, ..Explanation::default() };
        }
        self.value.split(place, record, &mut self.schemas).map(Some)
    }

    /// An `element` takes the place of the record's value. A record's elements must come in their order.
    pub fn decode<'a>(
        &'a mut self,
        record: &Record<'a>,
        element: Option<&'a Element>,
    ) -> Result<Decoded<'a>, Undecoded> {
        if let Some(explainer) = &mut self.explainer {
            explainer.last = Explanation::default();
        }
        let tombstone = record.value.is_none();
        match self.tombstones {
            Tombstones::Skip if tombstone => {
                self.doubts.look_at_skipped_tombstone(record);
                return Ok(Decoded::SkippedTombstone);
            }
            Tombstones::DeadLetter if tombstone => {
                return Err(DlqCause::Tombstone.because("the record is a tombstone: it has no value").into());
            }
            _ => {}
        }
        let key = record.key.map(|key| shapes::without_window(key, self.window_bytes)).transpose()?;
        let record = &Record { key, value: self.value_of(record), ..*record };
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
        let key_is_raw = self.key_is_raw;
        let mut view = View {
            record: *record,
            value,
            key,
            bad_key,
            key_is_raw,
            lets: Default::default(),
            let_json: None,
        };
        if let Some(lets) = &mut self.lets {
            expression::begin_event(element.is_none_or(|element| element.index == 0));
            lets.compute(&mut view)?;
        }
        let verdict = self.judge.verdict(&view, &mut self.group);
        if let Some(explainer) = &mut self.explainer {
            explainer.explain(&view, &self.judge, verdict.as_ref().ok());
        }
        let (index, case) = match verdict? {
            Verdict::Case(index) => (index, &self.cases[index]),
            Verdict::Filtered(..) => return Ok(Decoded::Filtered),
            Verdict::NoCase => return Ok(Decoded::NoCase),
        };
        view.lets.require(&case.call_lets, &view)?;
        match view.make_key(&self.group_recipes, &mut self.group, DlqCause::NoGroupKey, "group key") {
            Err(refusal) if case.needs_group => return Err(refusal.into()),
            Err(_) => self.group.clear(),
            Ok(()) => {}
        }
        self.doubts.look_at_keys(record);
        let places = &case.placeholders;
        if tombstone && self.tombstones == Tombstones::Flush {
            return Ok(Decoded::Flush { case: index, group: &self.group, fields: Fields { view, places } });
        }
        view.lets.require(&case.item_lets, &view)?;
        if let Some(recipes) = &self.item_recipes {
            view.make_key(recipes, &mut self.item_key, DlqCause::NoItemKey, "item key")?;
        }
        let value = case.item_value.take(&view, &mut self.selected)?;
        if let Some(explainer) = &mut self.explainer {
            explainer.last.value = Some(json::compact(value));
        }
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
