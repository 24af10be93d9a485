//! The configuration file: its types, how it is read, and what makes it valid.

mod aws;
mod delivery;

mod http_client;
mod load;
mod mirror;
mod payload;
mod placeholders;
mod resends;
mod retry;
mod route;
mod servers;
mod syntax;
#[cfg(test)]
mod tests;
mod validate;
mod variants;
mod workflow;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::{Path, PathBuf};

use schemars::JsonSchema;
use serde::Deserialize;

pub use aws::*;
pub use delivery::Delivery;
pub use http_client::HttpClient;
pub use load::deserialize::nearest;
pub use load::secrets::masked;
use load::{cases, deserialize, secrets, yaml};
pub use load::{decode_text, decode_unicode, is_utf_32};
pub use mirror::{Copying, Mirror};
pub use payload::PayloadFormat;
pub use resends::Resends;
pub use retry::Retry;
pub use route::*;
pub use servers::*;
pub use syntax::*;
pub use workflow::*;

/// weir's configuration file.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Config {
    #[serde(default)]
    pub kafka: Kafka,
    #[serde(default)]
    pub temporal: TemporalConfig,
    #[serde(default)]
    pub http: Http,
    pub schema_registry: Option<SchemaRegistry>,
    /// Records held in memory, all routes together. Each route gets an equal part. With external storage it is 256MiB by default.
    #[serde(default = "default_buffer")]
    pub buffer: Size,
    /// The compacted topic in which routes keep each version of their rules. weir creates it.
    #[serde(default = "default_control_topic")]
    pub control_topic: String,
    /// How long a stopping bridge goes on sending what it has read.
    #[serde(default = "default_drain")]
    pub drain: Span,
    #[serde(default)]
    pub worker: Worker,
    #[serde(default)]
    pub routes: BTreeMap<String, Route>,
    #[serde(default)]
    pub mirrors: BTreeMap<String, Mirror>,
    /// Files that `${file:…}` read.
    #[serde(skip)]
    substituted_files: Vec<PathBuf>,
}

/// A held group keeps two records, and its neighbours need room beside them.
const BUFFER_WITH_STORAGE: Size = Size(256 * MIB);

fn default_buffer() -> Size {
    Size(64 * MIB)
}

const CONTROL_TOPIC: &str = "weir.control";

fn default_control_topic() -> String {
    CONTROL_TOPIC.into()
}

fn default_drain() -> Span {
    Span::seconds(10)
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub struct ConfigError {
    line: Option<usize>,
    /// Of a mistake in an expression.
    column: Option<usize>,
    path: Vec<String>,
    message: String,
}

impl ConfigError {
    fn at(line: usize, message: impl Into<String>) -> Self {
        Self { line: Some(line), column: None, path: Vec::new(), message: message.into() }
    }

    /// For text that the user has not seen.
    pub fn without_line(&self) -> Self {
        Self { line: None, ..self.clone() }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.line, self.column) {
            (Some(line), Some(column)) => write!(formatter, "line {line}, column {column}: ")?,
            (Some(line), None) => write!(formatter, "line {line}: ")?,
            (None, _) => {}
        }
        if !self.path.is_empty() {
            write!(formatter, "{}: ", masked(&self.path.join(".")))?;
        }
        formatter.write_str(&masked(&self.message))
    }
}

fn complete(route: &mut Route, written: &yaml::Node, has_storage: bool) -> Result<(), ConfigError> {
    route.written = written.write();
    route.stores_payloads = has_storage;
    route.overlaid = cases::overlaid(written)?;
    route.overlaid.iter_mut().for_each(|case| case.stores_payloads = has_storage);
    Ok(())
}

impl Config {
    pub fn read(path: &Path) -> Result<String, ConfigError> {
        let whole_file = |message| ConfigError { line: None, column: None, path: Vec::new(), message };
        let bytes = std::fs::read(path).map_err(|error| whole_file(format!("cannot be read: {error}")))?;
        decode_unicode(&bytes)
            .map(String::from)
            .ok_or_else(|| whole_file("is not UTF-8 or UTF-16; save it as UTF-8".into()))
    }

    pub fn parse(text: &str) -> Result<Self, Vec<ConfigError>> {
        let (root, substituted_files) = yaml::parse(text).map_err(|error| vec![error])?;
        Self::from_tree(root, substituted_files, text)
    }

    /// For a machine that lacks the servers' secrets. A section with a `${…}` that cannot be filled in is left out,
    /// but for what it means to the routes.
    pub fn parse_offline(text: &str) -> Result<Self, Vec<ConfigError>> {
        let mut root = yaml::parse_unfilled(text).map_err(|error| vec![error])?;
        let has_storage = root.get(&["temporal", "external_storage", "s3"]).is_some();
        let yaml::NodeKind::Map(sections) = &mut root.kind else { return Self::parse(text) };
        for section in sections {
            let Some(error) = section.value.first_unfilled() else { continue };
            let stand_in = match section.key.as_str() {
                "routes" | "worker" => return Err(vec![error]),
                "schema_registry" => "{url: 'http://registry.invalid'}",
                "temporal" if has_storage => "{external_storage: {s3: {bucket: none}}}",
                "buffer" => "1GiB",
                "drain" => "1s",
                "control_topic" => CONTROL_TOPIC,
                _ => "{}",
            };
            section.value = yaml::parse_unfilled(stand_in).map_err(|error| vec![error])?;
        }
        Self::from_tree(root, Vec::new(), text)
    }

    fn from_tree(
        mut root: yaml::Node,
        substituted_files: Vec<PathBuf>,
        text: &str,
    ) -> Result<Self, Vec<ConfigError>> {
        root.remove_anchor_holders("routes", &["topics", "topic_pattern"]);
        root.remove_anchor_holders("mirrors", &["query", "workflow_ids"]);
        secrets::refuse_pasted_properties(&root).map_err(|error| vec![error])?;
        let mut config = Self { substituted_files, ..deserialize::with_all_errors(root.clone())? };
        let has_storage = config.temporal.external_storage.is_some();
        config.kafka.has_large_records = has_storage;
        if has_storage && root.get(&["buffer"]).is_none() {
            config.buffer = BUFFER_WITH_STORAGE;
        }
        for (name, route) in &mut config.routes {
            if let Some(written) = root.get(&["routes", name]) {
                complete(route, written, has_storage).map_err(|error| vec![error])?;
            }
        }
        let errors = validate::errors(&config, &root, text);
        if errors.is_empty() { Ok(config) } else { Err(errors) }
    }

    /// A route that was valid when it was [written](Route::written).
    pub fn parse_route(text: &str, has_storage: bool) -> Result<Route, ConfigError> {
        let (written, _) = yaml::parse(text)?;
        let mut route = Route::deserialize(&written)?;
        complete(&mut route, &written, has_storage)?;
        Ok(route)
    }

    /// Settings that work but are probably not meant.
    pub fn warnings(&self) -> Vec<String> {
        validate::warnings(self)
    }

    /// The task queues on which the worker role runs accumulators, each after its namespace.
    pub fn worker_task_queues(&self) -> BTreeSet<(Option<String>, String)> {
        let accumulating = self.routes.values().flat_map(Route::by_case).filter(|it| it.uses_accumulator());
        let mut queues = BTreeSet::new();
        for route in accumulating {
            let names = route.workflow.task_queue.fixed().into_iter().map(String::from);
            let names = names.chain(self.worker.task_queues.iter().cloned());
            queues.extend(names.map(|name| (route.namespace.clone(), name)));
        }
        if queues.is_empty() {
            queues.extend(self.worker.task_queues.iter().map(|name| (None, name.clone())));
        }
        for (_, name) in queues.clone() {
            queues.extend(self.worker.namespaces.iter().map(|it| (Some(it.clone()), name.clone())));
        }
        queues
    }

    /// Each route's part of `buffer`.
    pub fn buffer_share(&self) -> usize {
        self.buffer.0 / self.routes.len().max(1)
    }

    pub fn route_groups(&self) -> Vec<String> {
        self.routes.iter().map(|(name, route)| route.consumer_group(name)).collect()
    }

    pub fn inputs(&self, route: &Route) -> Inputs {
        let Some(pattern) = route.topic_pattern.clone() else { return Inputs::Named(route.topics.to_vec()) };
        let mut own: BTreeSet<_> = self.routes.iter().map(|(name, it)| it.dead_letter_topic(name)).collect();
        own.insert(self.control_topic.clone());
        own.extend(self.routes.values().filter_map(|route| route.reply_topic.clone()));
        for (name, mirror) in &self.mirrors {
            own.extend(mirror.output_topics().cloned());
            own.insert(mirror.checkpoint_topic(name));
            own.extend(mirror.hint_topic(name));
        }
        Inputs::Matching { pattern, own }
    }

    /// The registry, unless it is Glue's.
    pub fn registry_service(&self) -> Option<HttpService> {
        self.schema_registry.as_ref()?.service()
    }

    /// Every file that holds a secret or a certificate.
    pub fn secret_files(&self) -> Vec<PathBuf> {
        [self.certificate_files(), self.substituted_files.clone()].concat()
    }

    /// Those that the clients read themselves.
    pub fn certificate_files(&self) -> Vec<PathBuf> {
        let of_registry = self.schema_registry.iter().flat_map(|registry| &registry.tls);
        let of_codec = self.temporal.codec.iter().flat_map(|codec| &codec.tls);
        let tls = of_registry.chain(of_codec).chain(&self.temporal.tls).flat_map(Tls::files);
        let kafka = self.kafka.properties.iter().filter(|(name, _)| name.ends_with(".location"));
        tls.cloned().chain(kafka.map(|(_, path)| path.expose().into())).collect()
    }
}

/// Of a file that weir reads. Draft 7, which Helm and editors all read.
pub fn schema_of<T: JsonSchema>() -> schemars::Schema {
    let settings =
        schemars::generate::SchemaSettings::draft07().with(|settings| settings.inline_subschemas = true);
    let allow_anchors = |schema: &mut schemars::Schema| {
        if schema.get("additionalProperties") == Some(&false.into()) {
            schema.insert("patternProperties".into(), serde_json::json!({"^x-": {}}));
        }
    };
    let settings = settings.with_transform(schemars::transform::RecursiveTransform(allow_anchors));
    settings.into_generator().into_root_schema_for::<T>()
}

/// Reads another kind of file as the configuration is read.
pub fn parse_file<T: serde::de::DeserializeOwned>(text: &str) -> Result<T, Vec<ConfigError>> {
    deserialize::with_all_errors(yaml::parse(text).map_err(|error| vec![error])?.0)
}
