//! What a route does with records as it was told, and probably should not. Each kind is said once.

use super::shapes::Shape;
use crate::config::{Format, KeyPath, KeySpec, Root, Route};
use crate::wire::Record;

/// Of the records after so many, one in so many is looked at.
const SAMPLE: u64 = 1024;

pub struct Doubts {
    /// Those whose bytes go into a key as they are, each with the setting that has it and the shapes that were said.
    raw_paths: Vec<(&'static str, KeyPath, Vec<Shape>)>,
    records: u64,
    has_skipped_event: bool,
    unsaid: Vec<String>,
}

/// In binary mode its attributes are headers, and its data is the value.
pub fn is_cloud_event(record: &Record) -> bool {
    record.headers.iter().any(|(name, _)| name.starts_with("ce_") || name.starts_with("ce-"))
}

impl Doubts {
    pub fn new(route: &Route) -> Self {
        // `key_format: bytes` says that the bytes are meant.
        let takes_key_as_it_is = matches!(route.key_format, None | Some(Format::Text));
        let is_raw = |path: &&KeyPath| {
            matches!(path.root, Root::Header(_)) || (**path == KeyPath::KEY && takes_key_as_it_is)
        };
        let group = Some(&route.group_key).filter(|_| route.by_case().iter().any(Route::needs_group));
        let specs = [("group_key", group), ("item_key", route.item_key.as_ref())];
        let of_spec = |(key, spec): (&'static str, Option<&KeySpec>)| -> Vec<_> {
            spec.into_iter()
                .flat_map(KeySpec::paths)
                .filter(is_raw)
                .map(|path| (key, path.clone(), Vec::new()))
                .collect()
        };
        let raw_paths = specs.into_iter().flat_map(of_spec).collect();
        Self { raw_paths, records: 0, has_skipped_event: false, unsaid: Vec::new() }
    }

    #[inline]
    pub fn look_at_keys(&mut self, record: &Record) {
        self.records += 1;
        if self.records <= SAMPLE || self.records.is_multiple_of(SAMPLE) {
            self.look_closely(record);
        }
    }

    fn look_closely(&mut self, record: &Record) {
        for (key, path, said) in &mut self.raw_paths {
            let bytes = if let Root::Header(name) = &path.root { record.header(name) } else { record.key };
            let Some((shape, bytes)) = bytes.and_then(Shape::of).filter(|it| !said.contains(it)).zip(bytes)
            else {
                continue;
            };
            said.push(shape);
            let whole =
                |why| format!("{key}: {path} {why}. That changes the IDs of workflows that are made from it");
            self.unsaid.extend(shape.warning(path, bytes).map(whole));
        }
    }

    pub fn look_at_skipped_tombstone(&mut self, record: &Record) {
        if !self.has_skipped_event && is_cloud_event(record) {
            self.has_skipped_event = true;
            self.unsaid.push("tombstones: a record with `ce_` headers and no value is skipped as a tombstone, but it is a CloudEvent with no data; set `tombstones: deliver`".into());
        }
    }

    /// Each begins with its key in the route.
    pub fn take(&mut self) -> Vec<String> {
        std::mem::take(&mut self.unsaid)
    }
}
