//! A schema for `apache-avro` that lays data out as a registry's schema does.
//!
//! That library refuses names and defaults that a registry accepts. So this one has made-up names, no defaults and no
//! logical types.

use std::collections::HashSet;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::schema::{Node, Schema};
use crate::record::json::MAX_DEPTH;

pub fn field_name(index: usize) -> String {
    format!("f{index}")
}

pub fn symbol_name(index: usize) -> String {
    format!("s{index}")
}

pub fn layout(schema: &Schema) -> Result<apache_avro::Schema> {
    let json = Layout { named: &schema.named, defined: HashSet::new() }.of(&schema.root, "", 0)?;
    apache_avro::Schema::parse(json).context("the schema breaks Avro's specification")
}

struct Layout<'a> {
    named: &'a [Node],
    defined: HashSet<usize>,
}

impl Layout<'_> {
    /// `name` is for a record, an enum or a fixed.
    fn of(&mut self, node: &Node, name: &str, depth: usize) -> Result<Value> {
        ensure!(depth <= MAX_DEPTH, "the schema is nested deeper than {MAX_DEPTH} levels");
        Ok(match node {
            Node::Named(index) if self.defined.insert(*index) => {
                self.of(&self.named[*index], &format!("n{index}"), depth)?
            }
            Node::Named(index) => json!(format!("n{index}")),
            Node::Null => json!("null"),
            Node::Boolean => json!("boolean"),
            Node::Int | Node::Date | Node::Time(3) => json!("int"),
            Node::Long | Node::Time(_) | Node::Timestamp(..) => json!("long"),
            Node::Float => json!("float"),
            Node::Double => json!("double"),
            Node::String => json!("string"),
            Node::Bytes(_) | Node::Decimal { .. } | Node::Uuid(_) | Node::BigDecimal | Node::Duration => {
                let size = node.binary_size().flatten();
                size.map_or(json!("bytes"), |size| json!({"type": "fixed", "name": name, "size": size}))
            }
            Node::Enum(symbols) => {
                let symbols: Vec<_> = (0..symbols.len()).map(symbol_name).collect();
                json!({"type": "enum", "name": name, "symbols": symbols})
            }
            Node::Array(items) => json!({"type": "array", "items": self.of(items, "", depth + 1)?}),
            Node::Map(values) => json!({"type": "map", "values": self.of(values, "", depth + 1)?}),
            Node::Union(branches) => {
                branches.iter().map(|branch| self.of(branch, "", depth)).collect::<Result<_>>()?
            }
            Node::Record(fields) => {
                let fields = fields.iter().enumerate().map(|(index, field)| {
                    Ok(json!({"name": field_name(index), "type": self.of(&field.node, "", depth + 1)?}))
                });
                json!({"type": "record", "name": name, "fields": fields.collect::<Result<Value>>()?})
            }
        })
    }
}
