//! A schema with its references resolved. Only what says how data is laid out is checked: not defaults, docs or names.

use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Map, Value};

use super::text::{self, full_name, namespace_of, qualify};
use crate::record::varint::read_long;
use crate::wire::to_json;

pub enum AvroNode {
    Null,
    Boolean,
    Int,
    Long,
    Float,
    Double,
    String,
    /// This and the next two have a fixed size, or else a length before them.
    Bytes(Option<usize>),
    Decimal {
        size: Option<usize>,
        precision: u32,
        scale: u32,
    },
    Uuid(Option<usize>),
    BigDecimal,
    Duration,
    Date,
    /// These hold the digits of a second that their unit has.
    Time(u32),
    Timestamp(u32, &'static str),
    Enum(Vec<Symbol>),
    Array(Box<AvroNode>),
    Map(Box<AvroNode>),
    Union(Vec<AvroNode>),
    Record(Vec<Field>),
    /// An index into the schema's `named`, which holds no other.
    Named(usize),
}

impl AvroNode {
    /// None unless it is stored as bytes. Inside, none where a length goes before them.
    pub(super) fn binary_size(&self) -> Option<Option<usize>> {
        match self {
            Self::Bytes(size) | Self::Decimal { size, .. } | Self::Uuid(size) => Some(*size),
            Self::BigDecimal => Some(None),
            Self::Duration => Some(Some(12)),
            _ => None,
        }
    }
}

pub struct Symbol {
    pub name: String,
    pub json: Vec<u8>,
}

pub struct Field {
    pub name: String,
    /// Its name as JSON, with the punctuation around it.
    pub json: Vec<u8>,
    pub node: AvroNode,
    pub default: Option<Value>,
}

pub struct AvroSchema {
    pub(super) root: AvroNode,
    pub(super) named: Vec<AvroNode>,
    /// The full name of each of those.
    pub(super) names: Vec<String>,
}

impl AvroSchema {
    /// `references` may come in any order, and may each define a type that they share.
    pub fn parse(text: &str, references: &[String]) -> Result<Self> {
        let mut compiler = Compiler::default();
        let root = compiler.compile(&text::parse(text)?, "")?;
        for reference in references {
            compiler.document += 1;
            compiler.compile(&text::parse(reference)?, "").context("in a schema that it refers to")?;
        }
        compiler.link(root)
    }

    /// The full name of a datum's type, or of its branch where that is a union.
    #[inline]
    pub fn name_of(&self, mut datum: &[u8]) -> Option<&str> {
        let node = match &self.root {
            AvroNode::Union(branches) => branches.get(usize::try_from(read_long(&mut datum).ok()?).ok()?)?,
            only => only,
        };
        if let AvroNode::Named(index) = node { Some(&self.names[*index]) } else { None }
    }
}

/// A use of a type by its name.
struct Mention {
    name: String,
    namespace: String,
    document: usize,
}

/// Until it is linked, a `Named` is an index into `mentions`.
#[derive(Default)]
struct Compiler {
    document: usize,
    definitions: Vec<AvroNode>,
    names: Vec<String>,
    /// For each name, the documents that define it, each with its index into `definitions`.
    by_name: HashMap<String, Vec<(usize, usize)>>,
    mentions: Vec<Mention>,
}

fn part<'a>(object: &'a Map<String, Value>, key: &str) -> Result<&'a Value> {
    object.get(key).with_context(|| format!("a type of the Avro schema has no `{key}`"))
}

fn list<'a>(object: &'a Map<String, Value>, key: &str) -> Result<&'a [Value]> {
    Ok(part(object, key)?.as_array().with_context(|| format!("`{key}` is not a list in the Avro schema"))?)
}

fn count(object: &Map<String, Value>, key: &str) -> Option<u32> {
    object.get(key)?.as_u64()?.try_into().ok()
}

impl Compiler {
    fn compile(&mut self, schema: &Value, namespace: &str) -> Result<AvroNode> {
        match schema {
            Value::String(name) => Ok(primitive(name).unwrap_or_else(|| self.mention(name, namespace))),
            Value::Array(branches) => {
                let branches =
                    branches.iter().map(|it| self.compile(it, namespace)).collect::<Result<Vec<_>>>()?;
                let is_nested = branches.iter().any(|it| matches!(it, AvroNode::Union(_)));
                ensure!(!is_nested, "a union holds another union");
                Ok(AvroNode::Union(branches))
            }
            Value::Object(object) => self.compile_object(object, namespace),
            other => bail!("the Avro schema has {other} where a type should be"),
        }
    }

    fn compile_object(&mut self, object: &Map<String, Value>, namespace: &str) -> Result<AvroNode> {
        let kind = part(object, "type")?;
        let mut inner = |key: &str| self.compile(part(object, key)?, namespace).map(Box::new);
        let definition = match kind.as_str() {
            Some("array") => return Ok(AvroNode::Array(inner("items")?)),
            Some("map") => return Ok(AvroNode::Map(inner("values")?)),
            Some("record" | "error") => self.record(object, namespace_of(&full_name(object, namespace)?))?,
            Some("enum") => {
                let symbol = |name: &Value| Some(Symbol { name: name.as_str()?.into(), json: to_json(name) });
                let symbols = list(object, "symbols")?.iter().map(symbol).collect::<Option<_>>();
                AvroNode::Enum(symbols.context("an enum's symbol is not text")?)
            }
            Some("fixed") => {
                let size = count(object, "size").context("a fixed has no size")?;
                logical(object, AvroNode::Bytes(Some(size as usize)))
            }
            _ => return Ok(logical(object, self.compile(kind, namespace)?)),
        };
        let name = full_name(object, namespace)?;
        let places = self.by_name.entry(name.clone()).or_default();
        ensure!(places.iter().all(|(document, _)| *document != self.document), "it defines {name} twice");
        places.push((self.document, self.definitions.len()));
        self.definitions.push(definition);
        self.names.push(name.clone());
        Ok(self.mention(&format!(".{name}"), ""))
    }

    fn record(&mut self, object: &Map<String, Value>, namespace: &str) -> Result<AvroNode> {
        let mut fields = Vec::new();
        for field in list(object, "fields")? {
            let name = field["name"].as_str().context("a field has no name")?;
            let node =
                self.compile(&field["type"], namespace).with_context(|| format!("the field {name}"))?;
            let comma: &[u8] = if fields.is_empty() { b"" } else { b"," };
            let json = [comma, &to_json(&name), b":"].concat();
            fields.push(Field { name: name.into(), json, node, default: field.get("default").cloned() });
        }
        Ok(AvroNode::Record(fields))
    }

    fn mention(&mut self, name: &str, namespace: &str) -> AvroNode {
        let document = self.document;
        self.mentions.push(Mention { name: name.into(), namespace: namespace.into(), document });
        AvroNode::Named(self.mentions.len() - 1)
    }

    /// A document's own definition goes first: two references may hold two versions of one type.
    fn resolve(&self, Mention { name, namespace, document }: &Mention) -> Result<usize> {
        let full_name = qualify(name, namespace);
        let places = self.by_name.get(&full_name).or_else(|| self.by_name.get(name));
        let chosen = places.and_then(|places| places.iter().min_by_key(|(known, _)| known != document));
        Ok(chosen.with_context(|| format!("the Avro schema never defines {full_name}"))?.1)
    }

    fn link(mut self, mut root: AvroNode) -> Result<AvroSchema> {
        let indexes =
            self.mentions.iter().map(|mention| self.resolve(mention)).collect::<Result<Vec<_>>>()?;
        for node in self.definitions.iter_mut().chain([&mut root]) {
            relink(node, &indexes);
        }
        Ok(AvroSchema { root, named: self.definitions, names: self.names })
    }
}

fn relink(node: &mut AvroNode, indexes: &[usize]) {
    match node {
        AvroNode::Named(index) => *index = indexes[*index],
        AvroNode::Array(inner) | AvroNode::Map(inner) => relink(inner, indexes),
        AvroNode::Union(branches) => branches.iter_mut().for_each(|branch| relink(branch, indexes)),
        AvroNode::Record(fields) => fields.iter_mut().for_each(|field| relink(&mut field.node, indexes)),
        _ => {}
    }
}

pub fn primitive(name: &str) -> Option<AvroNode> {
    Some(match name {
        "null" => AvroNode::Null,
        "boolean" => AvroNode::Boolean,
        "int" => AvroNode::Int,
        "long" => AvroNode::Long,
        "float" => AvroNode::Float,
        "double" => AvroNode::Double,
        "string" => AvroNode::String,
        "bytes" => AvroNode::Bytes(None),
        _ => return None,
    })
}

/// A logical type that is unknown or does not fit is ignored, as the specification says.
fn logical(object: &Map<String, Value>, base: AvroNode) -> AvroNode {
    match (object.get("logicalType").and_then(Value::as_str).unwrap_or_default(), &base) {
        ("decimal", &AvroNode::Bytes(size)) => {
            let scale = if object.contains_key("scale") { count(object, "scale") } else { Some(0) };
            match (count(object, "precision"), scale) {
                (Some(precision @ 1..), Some(scale)) if scale <= precision => {
                    AvroNode::Decimal { size, precision, scale }
                }
                _ => base,
            }
        }
        ("big-decimal", AvroNode::Bytes(None)) => AvroNode::BigDecimal,
        ("uuid", &AvroNode::Bytes(size @ (None | Some(16)))) => AvroNode::Uuid(size),
        ("duration", AvroNode::Bytes(Some(12))) => AvroNode::Duration,
        ("date", AvroNode::Int) => AvroNode::Date,
        ("time-millis", AvroNode::Int) => AvroNode::Time(3),
        ("time-micros", AvroNode::Long) => AvroNode::Time(6),
        ("timestamp-millis", AvroNode::Long) => AvroNode::Timestamp(3, "Z"),
        ("timestamp-micros", AvroNode::Long) => AvroNode::Timestamp(6, "Z"),
        ("timestamp-nanos", AvroNode::Long) => AvroNode::Timestamp(9, "Z"),
        ("local-timestamp-millis", AvroNode::Long) => AvroNode::Timestamp(3, ""),
        ("local-timestamp-micros", AvroNode::Long) => AvroNode::Timestamp(6, ""),
        ("local-timestamp-nanos", AvroNode::Long) => AvroNode::Timestamp(9, ""),
        _ => base,
    }
}
