//! What a workflow is started with, once its templates are filled. A start's item is this, as JSON.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::config::{JsonPart, JsonTemplate, KeyPath, Template, Workflow};
use crate::record::{Target, json};

const MAX_FAIRNESS_KEY_BYTES: usize = 64;

type Fields = BTreeMap<String, Box<RawValue>>;

#[derive(Deserialize, Serialize)]
pub struct Opening {
    pub args: Vec<Box<RawValue>>,
    #[serde(default, skip_serializing_if = "Fields::is_empty")]
    pub memo: Fields,
    #[serde(default, skip_serializing_if = "Fields::is_empty")]
    pub search_attributes: Fields,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub fairness_key: String,
    /// For the header, where the workflow's ID rests on the record's offset.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub record: String,
}

impl Opening {
    /// With no `workflow.args` the one argument is `{value}`. `write_value` appends the JSON at a path.
    pub fn new(
        workflow: &Workflow,
        target: &Target,
        write_value: impl Fn(&KeyPath, &mut Vec<u8>),
    ) -> serde_json::Result<Self> {
        let text = |template: &Template| {
            let mut text = String::new();
            target.fill(template, &mut text);
            text
        };
        let render = |parts: &[JsonPart]| {
            let mut out = Vec::new();
            for part in parts {
                match part {
                    JsonPart::Literal(literal) => out.extend_from_slice(literal.as_bytes()),
                    JsonPart::Text(template) => json::write_string(&mut out, &text(template)),
                    JsonPart::Value(path) => write_value(path, &mut out),
                }
            }
            serde_json::from_slice::<Box<RawValue>>(&out)
        };
        let render_fields = |templates: &BTreeMap<String, JsonTemplate>| -> serde_json::Result<Fields> {
            templates.iter().map(|(name, template)| Ok((name.clone(), render(&template.parts)?))).collect()
        };
        let args = match &workflow.args {
            Some(templates) => templates.iter().map(|it| render(&it.parts)).collect::<Result<_, _>>()?,
            None => vec![render(&[JsonPart::Value(KeyPath::VALUE)])?],
        };
        let template = workflow.priority.as_ref().and_then(|priority| priority.fairness_key.as_ref());
        let mut fairness_key = template.map(text).unwrap_or_default();
        fairness_key.truncate(fairness_key.floor_char_boundary(MAX_FAIRNESS_KEY_BYTES));
        Ok(Self {
            args,
            memo: render_fields(&workflow.memo)?,
            search_attributes: render_fields(&workflow.search_attributes)?,
            fairness_key,
            record: String::new(),
        })
    }
}
