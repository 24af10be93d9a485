//! Small value types: durations, sizes, secrets and lists.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Gives a type that the file writes as a scalar its schema.
macro_rules! inline_schema {
    ($type:ty, $schema:tt) => {
        impl schemars::JsonSchema for $type {
            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($type).into()
            }
            fn inline_schema() -> bool {
                true
            }
            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!($schema)
            }
        }
    };
}
pub(super) use inline_schema;

/// A duration such as `100ms` or `10 seconds`.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub struct Span(pub Duration);
inline_schema!(Span, {"type": ["string", "integer"], "maximum": 0, "title": "duration"});

impl Span {
    const LONGEST: Duration = Duration::from_secs(10 * 366 * 86_400);

    pub const fn millis(millis: u64) -> Self {
        Self(Duration::from_millis(millis))
    }

    pub const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }

    pub fn as_millis(self) -> u64 {
        self.0.as_millis() as u64
    }
}

impl TryFrom<String> for Span {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let refusal =
            || format!("expected a duration with a unit, such as `100ms`, `10s` or `5m`, found `{text}`");
        // A lone `M` would be months to the parser and minutes to most people.
        if text.trim_end().strip_suffix('M').is_some_and(|rest| !rest.ends_with(char::is_alphabetic)) {
            return Err(refusal());
        }
        let spelled = text.trim().to_lowercase().replace("milliseconds", "ms").replace("millisecond", "ms");
        match humantime::parse_duration(&spelled) {
            Ok(duration) if duration <= Self::LONGEST => Ok(Self(duration)),
            Ok(_) => Err(format!("expected at most 10 years, found `{text}`")),
            Err(_) => Err(refusal()),
        }
    }
}

impl From<Span> for String {
    fn from(span: Span) -> Self {
        humantime::format_duration(span.0).to_string()
    }
}

pub const KIB: usize = 1024;
pub const MIB: usize = 1024 * KIB;

/// A number of bytes. `kb` and `KiB` both mean 1,024, as they do in Kafka's and Temporal's limits.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub struct Size(pub usize);
inline_schema!(Size, {"type": ["string", "integer"], "title": "size"});

impl TryFrom<String> for Size {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let refusal = || format!("expected a size such as `256KiB` or `64MiB`, found `{text}`");
        let spelled = text.trim().to_lowercase().replace('_', "");
        let number = spelled.trim_end_matches(char::is_alphabetic);
        let unit = match &spelled[number.len()..] {
            "" | "b" | "byte" | "bytes" => 1,
            "k" | "kb" | "ki" | "kib" => KIB,
            "m" | "mb" | "mi" | "mib" => MIB,
            "g" | "gb" | "gi" | "gib" => 1024 * MIB,
            _ => return Err(refusal()),
        };
        let bytes = number.trim().parse::<f64>().map_err(|_| refusal())? * unit as f64;
        if (0.0..1e15).contains(&bytes) { Ok(Self(bytes as usize)) } else { Err(refusal()) }
    }
}

impl From<Size> for String {
    fn from(Size(bytes): Size) -> Self {
        match bytes {
            _ if bytes >= MIB && bytes % MIB == 0 => format!("{}MiB", bytes / MIB),
            _ if bytes >= KIB && bytes % KIB == 0 => format!("{}KiB", bytes / KIB),
            _ => format!("{bytes}B"),
        }
    }
}

/// Text that is never printed.
#[derive(Clone, PartialEq, Deserialize, Serialize)]
pub struct Secret(String);
inline_schema!(Secret, {"type": ["string", "number", "boolean"], "title": "text"});

impl Secret {
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("[secret]")
    }
}

/// Names, written as a list, as one name, or with commas between them.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(from = "Vec<String>")]
pub struct Names(pub Vec<String>);
inline_schema!(Names, {"type": ["string", "array"], "items": {"type": "string"}, "title": "list"});

impl From<Vec<String>> for Names {
    fn from(written: Vec<String>) -> Self {
        let mut names = Vec::new();
        for name in written.iter().flat_map(|text| text.split(',')).map(|name| name.trim().to_owned()) {
            if !name.is_empty() && !names.contains(&name) {
                names.push(name);
            }
        }
        Self(names)
    }
}

impl std::ops::Deref for Names {
    type Target = [String];

    fn deref(&self) -> &[String] {
        &self.0
    }
}
