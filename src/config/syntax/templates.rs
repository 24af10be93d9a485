//! The syntax of templates.

use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::keys::{KeyPath, Piece, pieces};
use super::values::inline_schema;

#[derive(Clone, Debug, PartialEq)]
pub enum Variable {
    Group,
    Route,
    Topic,
    Shard,
    Date,
    Hour,
    Item,
    Partition,
    Offset,
    Timestamp,
    /// What the record has at a path.
    At(KeyPath),
}

impl Variable {
    /// Those that only a start's ID can take: a signal holds many records.
    pub const OF_ONE_RECORD: [(Self, &str); 4] = [
        (Self::Item, "{item}"),
        (Self::Partition, "{partition}"),
        (Self::Offset, "{offset}"),
        (Self::Timestamp, "{timestamp}"),
    ];
}

/// Text with `{group}` and its like in it.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub struct Template {
    written: String,
    pub pieces: Vec<Piece<Variable>>,
}
inline_schema!(Template, {"type": "string", "title": "template"});

impl Template {
    pub fn uses(&self, variable: Variable) -> bool {
        self.pieces.contains(&Piece::Hole(variable))
    }

    pub fn names_one_record(&self) -> bool {
        Variable::OF_ONE_RECORD.into_iter().any(|(variable, _)| self.uses(variable))
    }

    pub fn paths(&self) -> impl Iterator<Item = &KeyPath> {
        self.pieces.iter().filter_map(|piece| match piece {
            Piece::Hole(Variable::At(path)) => Some(path),
            _ => None,
        })
    }

    /// None where it has a placeholder.
    pub fn fixed(&self) -> Option<&str> {
        match &self.pieces[..] {
            [] => Some(""),
            [Piece::Text(text)] => Some(text),
            _ => None,
        }
    }

    /// The text before its first placeholder.
    pub fn beginning(&self) -> &str {
        if let Some(Piece::Text(text)) = self.pieces.first() { text } else { "" }
    }

    /// For text with no braces.
    pub fn plain(text: &str) -> Self {
        Self { written: text.into(), pieces: vec![Piece::Text(text.into())] }
    }

    /// Whether a recreated or copied topic would give its IDs to other records.
    pub fn rests_on_offsets(&self) -> bool {
        self.uses(Variable::Offset) && !self.uses(Variable::Timestamp)
    }

    pub fn default_workflow_id() -> Self {
        let pieces = vec![Piece::Text("accumulator-".into()), Piece::Hole(Variable::Group)];
        Self { written: "accumulator-{group}".into(), pieces }
    }
}

impl TryFrom<String> for Template {
    type Error = String;

    fn try_from(written: String) -> Result<Self, String> {
        let pieces = pieces(&written, |name| match name {
            "group" => Ok(Variable::Group),
            "route" => Ok(Variable::Route),
            "topic" => Ok(Variable::Topic),
            "shard" => Ok(Variable::Shard),
            "date" => Ok(Variable::Date),
            "hour" => Ok(Variable::Hour),
            "item" => Ok(Variable::Item),
            "partition" => Ok(Variable::Partition),
            "offset" => Ok(Variable::Offset),
            "timestamp" => Ok(Variable::Timestamp),
            _ if name == "key" || name == "value" || name.contains(['.', '[']) => {
                name.to_owned().try_into().map(Variable::At)
            }
            _ => Err(format!(
                "unknown `{{{name}}}`; expected {{group}}, {{route}}, {{topic}}, {{shard}}, {{date}}, {{hour}}, {{item}}, {{partition}}, {{offset}}, {{timestamp}}, or a path such as {{header.tenant}}"
            )),
        })?;
        Ok(Self { written, pieces })
    }
}

impl From<Template> for String {
    fn from(template: Template) -> Self {
        template.written
    }
}

impl fmt::Display for Template {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.written)
    }
}

fn is_value_path(name: &str) -> bool {
    name == "value" || ["value.", "value[", "let.", "let["].iter().any(|start| name.starts_with(start))
}

/// Any JSON, whose strings are templates.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(try_from = "Value", into = "Value")]
pub struct JsonTemplate {
    written: Value,
    /// Its text, in order.
    pub parts: Vec<JsonPart>,
}
inline_schema!(JsonTemplate, {"title": "any"});

#[derive(Clone, Debug, PartialEq)]
pub enum JsonPart {
    Literal(String),
    /// A string.
    Text(Template),
    /// The JSON at a path of the value or of `let`.
    Value(KeyPath),
}

impl JsonTemplate {
    /// Whether it is `{value}` and no more.
    pub fn is_whole_value(&self) -> bool {
        self.parts == [JsonPart::Value(KeyPath::VALUE)]
    }
}

impl JsonPart {
    pub fn template(&self) -> Option<&Template> {
        if let Self::Text(template) = self { Some(template) } else { None }
    }

    pub fn value_path(&self) -> Option<&KeyPath> {
        if let Self::Value(path) = self { Some(path) } else { None }
    }
}

impl TryFrom<Value> for JsonTemplate {
    type Error = String;

    fn try_from(written: Value) -> Result<Self, String> {
        let mut parts = Vec::new();
        push_parts(&written, &mut parts)?;
        Ok(Self { written, parts })
    }
}

impl From<JsonTemplate> for Value {
    fn from(template: JsonTemplate) -> Self {
        template.written
    }
}

fn push_parts(value: &Value, parts: &mut Vec<JsonPart>) -> Result<(), String> {
    let literal = |text: &str| JsonPart::Literal(text.into());
    match value {
        Value::String(text) => parts.push(string_part(text)?),
        Value::Array(elements) => {
            parts.push(literal("["));
            for (index, element) in elements.iter().enumerate() {
                parts.push(literal(if index == 0 { "" } else { "," }));
                push_parts(element, parts)?;
            }
            parts.push(literal("]"));
        }
        Value::Object(fields) => {
            parts.push(literal("{"));
            for (index, (name, field)) in fields.iter().enumerate() {
                parts.push(literal(if index == 0 { "" } else { "," }));
                parts.push(JsonPart::Literal(format!("{}:", Value::from(name.as_str()))));
                push_parts(field, parts)?;
            }
            parts.push(literal("}"));
        }
        scalar => parts.push(JsonPart::Literal(scalar.to_string())),
    }
    Ok(())
}

fn string_part(text: &str) -> Result<JsonPart, String> {
    let inside = text.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')).map(str::trim);
    match inside {
        Some(path) if is_value_path(path) && !path.contains('}') => {
            path.to_owned().try_into().map(JsonPart::Value)
        }
        _ => text.to_owned().try_into().map(JsonPart::Text),
    }
}
