//! The errors that are found, each under its key.

use crate::config::yaml::{Node, NodeKind};
use crate::config::{ConfigError, Format, KeyPath, Retry, Root, Route, Size, Tls, is_endpoint, is_region};
use crate::record::Mistake;

pub struct Violations<'a> {
    root: &'a Node,
    errors: Vec<ConfigError>,
    /// The keys above those being checked.
    scope: Vec<String>,
    /// The case that is laid over them.
    case: Option<usize>,
}

impl<'a> Violations<'a> {
    pub fn new(root: &'a Node) -> Self {
        Self { root, errors: Vec::new(), scope: Vec::new(), case: None }
    }

    pub fn into_errors(self) -> Vec<ConfigError> {
        self.errors
    }

    pub fn enter(&mut self, scope: &[&str]) {
        self.scope = scope.iter().map(|key| key.to_string()).collect();
        self.case = None;
    }

    pub fn enter_case(&mut self, index: usize) {
        self.case = Some(index);
    }

    /// Under the case, unless the key is one that the case takes from its route.
    fn path_of(&self, key: &str) -> Vec<String> {
        let steps: Vec<String> = key.split_terminator('/').map(String::from).collect();
        let in_route = [&self.scope[..], &steps].concat();
        let Some(index) = self.case else { return in_route };
        let in_case = [&self.scope[..], &["cases".into(), index.to_string()], &steps].concat();
        let is_inherited = self.root.get(&in_case).is_none() && self.root.get(&in_route).is_some();
        if is_inherited { in_route } else { in_case }
    }

    /// Whether the file has the key, also at its default.
    pub fn is_set(&self, key: &str) -> bool {
        self.root.get(&self.path_of(key)).is_some()
    }

    pub fn require(&mut self, holds: bool, key: &str, message: impl Into<String>) {
        if holds {
            return;
        }
        let path = self.path_of(key);
        let error =
            ConfigError { line: self.root.line_of(&path), column: None, path, message: message.into() };
        if !self.errors.contains(&error) {
            self.errors.push(error);
        }
    }

    pub fn size(&mut self, key: &str, size: Size, least: usize, most: usize) {
        let range = format!("expected {} to {}", String::from(Size(least)), String::from(Size(most)));
        self.require((least..=most).contains(&size.0), key, range);
    }

    pub fn kafka_name(&mut self, key: &str, name: &str) {
        let legal = name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
        let message =
            format!("`{name}` is not a Kafka name: expected 1 to 249 letters, digits, `.`, `_` or `-`");
        self.require(legal && (1..250).contains(&name.len()), key, message);
    }

    pub fn no_placeholder<'t>(&mut self, key: &str, names: impl IntoIterator<Item = &'t String>) {
        for name in names {
            let has_one = name.split_once('{').is_some_and(|(_, rest)| rest.contains('}'));
            self.require(!has_one, key, format!("`{name}` has a placeholder, and this key takes none"));
        }
    }

    pub fn has_fields(&mut self, key: &str, path: &KeyPath, route: &Route) {
        let format = match path.root {
            Root::Value => Some(route.format),
            Root::Key => route.key_format,
            _ => None,
        };
        self.require(
            format.is_none_or(Format::has_fields) || path.steps.is_empty(),
            key,
            path.has_no_fields(),
        );
        self.has_root(key, path, route);
    }

    pub fn has_root(&mut self, key: &str, path: &KeyPath, route: &Route) {
        if let Some(name) = path.let_name() {
            self.require(route.lets.index_of(name).is_some(), key, route.lets.lacks(name));
        }
        if let (Root::Schema, Some(why)) = (&path.root, route.lacks_schema_name()) {
            self.require(false, key, why);
        }
    }

    /// `steps` lead from the scope to the expression.
    pub fn mistake(&mut self, steps: Vec<String>, mistake: Mistake, file: &str) {
        let path = [self.scope.clone(), steps].concat();
        let mut error =
            ConfigError { line: self.root.line_of(&path), column: None, path, message: mistake.message };
        if let Some(Node { line, kind: NodeKind::Scalar(scalar) }) = self.root.get(&error.path) {
            let (line, column) = scalar.position(mistake.at, *line, file);
            (error.line, error.column) = (Some(line), Some(column));
            if scalar.written.is_some() {
                error.message = "with its `${…}` filled in, which may be a secret and is not shown, this is no valid expression; text needs quotes, as in '${NAME}'".into();
            }
        }
        self.errors.push(error);
    }

    pub fn node(&self, key: &str) -> Option<&Node> {
        self.root.get(&self.path_of(key))
    }

    pub fn retry(&mut self, key: &str, retry: &Retry) {
        let Retry { initial_interval, backoff, max_interval, .. } = retry;
        let under = |name: &str| format!("{key}/{name}");
        self.require(initial_interval.as_millis() > 0, &under("initial_interval"), "expected at least 1ms");
        self.require((1.0..=100.0).contains(backoff), &under("backoff"), "expected 1 to 100");
        let is_ordered = max_interval >= initial_interval;
        self.require(is_ordered, &under("max_interval"), "expected at least `initial_interval`");
    }

    pub fn region(&mut self, key: &str, region: &Option<String>) {
        self.require(region.as_deref().is_none_or(is_region), key, "expected a region, such as eu-west-1");
    }

    pub fn endpoint(&mut self, key: &str, endpoint: &Option<String>) {
        let message = "expected a URL that starts with http:// or https://, with no user or query";
        self.require(endpoint.as_deref().is_none_or(is_endpoint), key, message);
    }

    pub fn tls(&mut self, key: &str, tls: &Option<Tls>) {
        let paired = tls.as_ref().is_none_or(|tls| tls.cert_file.is_some() == tls.key_file.is_some());
        self.require(paired, key, "`cert_file` and `key_file` go together");
    }
}
