//! The syntax of templates.

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use super::keys::{Piece, pieces};
use super::values::inline_schema;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Variable {
    Group,
    Route,
    Topic,
    Shard,
    Date,
    Hour,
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
            _ => Err(format!(
                "unknown `{{{name}}}`; expected {{group}}, {{route}}, {{topic}}, {{shard}}, {{date}} or {{hour}}"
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

/// Any JSON, whose strings are templates.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(try_from = "serde_json::Value")]
pub struct JsonTemplate(serde_json::Value);
inline_schema!(JsonTemplate, {"title": "any"});

impl JsonTemplate {
    pub fn render(&self, fill: &impl Fn(&Template) -> String) -> serde_json::Value {
        // The strings were parsed when the file was read, so this cannot fail.
        map_strings(&self.0, fill).unwrap_or_default()
    }
}

impl TryFrom<serde_json::Value> for JsonTemplate {
    type Error = String;

    fn try_from(value: serde_json::Value) -> Result<Self, String> {
        map_strings(&value, &|_| String::new()).map(|_| Self(value))
    }
}

fn map_strings(
    value: &serde_json::Value,
    fill: &impl Fn(&Template) -> String,
) -> Result<serde_json::Value, String> {
    use serde_json::Value;
    match value {
        Value::String(text) => Ok(fill(&text.clone().try_into()?).into()),
        Value::Array(values) => values.iter().map(|value| map_strings(value, fill)).collect(),
        Value::Object(map) => {
            map.iter().map(|(key, value)| Ok((key.clone(), map_strings(value, fill)?))).collect()
        }
        other => Ok(other.clone()),
    }
}
