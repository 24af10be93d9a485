//! A schema for `apache-avro` that lays data out as a registry's schema does.
//!
//! That library refuses names and defaults that a registry accepts. So this one has made-up names, no defaults and no
//! logical types.

use std::collections::HashSet;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::schema::{AvroNode, AvroSchema};
use crate::record::json::MAX_DEPTH;

pub fn field_name(index: usize) -> String {
    format!("f{index}")
}

pub fn symbol_name(index: usize) -> String {
    format!("s{index}")
}

pub fn layout(schema: &AvroSchema) -> Result<apache_avro::Schema> {
    let json = Layout { named: &schema.named, defined: HashSet::new() }.of(&schema.root, "", 0)?;
    apache_avro::Schema::parse(json).context("the schema breaks Avro's specification")
}

struct Layout<'a> {
    named: &'a [AvroNode],
    defined: HashSet<usize>,
}

impl Layout<'_> {
    /// `name` is for a record, an enum or a fixed.
    fn of(&mut self, node: &AvroNode, name: &str, depth: usize) -> Result<Value> {
        ensure!(depth <= MAX_DEPTH, "the schema is nested deeper than {MAX_DEPTH} levels");
        Ok(match node {
            AvroNode::Named(index) if self.defined.insert(*index) => {
                self.of(&self.named[*index], &format!("n{index}"), depth)?
            }
            AvroNode::Named(index) => json!(format!("n{index}")),
            AvroNode::Null => json!("null"),
            AvroNode::Boolean => json!("boolean"),
            AvroNode::Int | AvroNode::Date | AvroNode::Time(3) => json!("int"),
            AvroNode::Long | AvroNode::Time(_) | AvroNode::Timestamp(..) => json!("long"),
            AvroNode::Float => json!("float"),
            AvroNode::Double => json!("double"),
            AvroNode::String => json!("string"),
            AvroNode::Bytes(_)
            | AvroNode::Decimal { .. }
            | AvroNode::Uuid(_)
            | AvroNode::BigDecimal
            | AvroNode::Duration => {
                let size = node.binary_size().flatten();
                size.map_or(json!("bytes"), |size| json!({"type": "fixed", "name": name, "size": size}))
            }
            AvroNode::Enum(symbols) => {
                let symbols: Vec<_> = (0..symbols.len()).map(symbol_name).collect();
                json!({"type": "enum", "name": name, "symbols": symbols})
            }
            AvroNode::Array(items) => json!({"type": "array", "items": self.of(items, "", depth + 1)?}),
            AvroNode::Map(values) => json!({"type": "map", "values": self.of(values, "", depth + 1)?}),
            AvroNode::Union(branches) => {
                branches.iter().map(|branch| self.of(branch, "", depth)).collect::<Result<_>>()?
            }
            AvroNode::Record(fields) => {
                let fields = fields.iter().enumerate().map(|(index, field)| {
                    Ok(json!({"name": field_name(index), "type": self.of(&field.node, "", depth + 1)?}))
                });
                json!({"type": "record", "name": name, "fields": fields.collect::<Result<Value>>()?})
            }
        })
    }
}
