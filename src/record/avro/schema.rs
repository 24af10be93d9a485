//! A schema with its references resolved. Only what says how data is laid out is checked: not defaults, docs or names.

use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Map, Value};

use super::text::{self, full_name, namespace_of, qualify};
use crate::wire::to_json;

pub enum Node {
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
    Array(Box<Node>),
    Map(Box<Node>),
    Union(Vec<Node>),
    Record(Vec<Field>),
    /// An index into the schema's `named`, which holds no other.
    Named(usize),
}

impl Node {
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
    pub node: Node,
    pub default: Option<Value>,
}

pub struct Schema {
    pub(super) root: Node,
    pub(super) named: Vec<Node>,
}

impl Schema {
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
    definitions: Vec<Node>,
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
    fn compile(&mut self, schema: &Value, namespace: &str) -> Result<Node> {
        match schema {
            Value::String(name) => Ok(primitive(name).unwrap_or_else(|| self.mention(name, namespace))),
            Value::Array(branches) => {
                let branches =
                    branches.iter().map(|it| self.compile(it, namespace)).collect::<Result<Vec<_>>>()?;
                ensure!(
                    !branches.iter().any(|it| matches!(it, Node::Union(_))),
                    "a union holds another union"
                );
                Ok(Node::Union(branches))
            }
            Value::Object(object) => self.compile_object(object, namespace),
            other => bail!("the Avro schema has {other} where a type should be"),
        }
    }

    fn compile_object(&mut self, object: &Map<String, Value>, namespace: &str) -> Result<Node> {
        let kind = part(object, "type")?;
        let definition = match kind.as_str() {
            Some("array") => return Ok(Node::Array(self.compile(part(object, "items")?, namespace)?.into())),
            Some("map") => return Ok(Node::Map(self.compile(part(object, "values")?, namespace)?.into())),
            Some("record" | "error") => self.record(object, namespace_of(&full_name(object, namespace)?))?,
            Some("enum") => {
                let symbol = |name: &Value| Some(Symbol { name: name.as_str()?.into(), json: to_json(name) });
                let symbols = list(object, "symbols")?.iter().map(symbol).collect::<Option<_>>();
                Node::Enum(symbols.context("an enum's symbol is not text")?)
            }
            Some("fixed") => {
                let size = count(object, "size").context("a fixed has no size")?;
                logical(object, Node::Bytes(Some(size as usize)))
            }
            _ => return Ok(logical(object, self.compile(kind, namespace)?)),
        };
        let name = full_name(object, namespace)?;
        let places = self.by_name.entry(name.clone()).or_default();
        ensure!(places.iter().all(|(document, _)| *document != self.document), "it defines {name} twice");
        places.push((self.document, self.definitions.len()));
        self.definitions.push(definition);
        Ok(self.mention(&format!(".{name}"), ""))
    }

    fn record(&mut self, object: &Map<String, Value>, namespace: &str) -> Result<Node> {
        let mut fields = Vec::new();
        for field in list(object, "fields")? {
            let name = field["name"].as_str().context("a field has no name")?;
            let node =
                self.compile(&field["type"], namespace).with_context(|| format!("the field {name}"))?;
            let comma: &[u8] = if fields.is_empty() { b"" } else { b"," };
            let json = [comma, &to_json(&name), b":"].concat();
            fields.push(Field { name: name.into(), json, node, default: field.get("default").cloned() });
        }
        Ok(Node::Record(fields))
    }

    fn mention(&mut self, name: &str, namespace: &str) -> Node {
        self.mentions.push(Mention {
            name: name.into(),
            namespace: namespace.into(),
            document: self.document,
        });
        Node::Named(self.mentions.len() - 1)
    }

    /// A document's own definition goes first: two references may hold two versions of one type.
    fn resolve(&self, Mention { name, namespace, document }: &Mention) -> Result<usize> {
        let full_name = qualify(name, namespace);
        let places = self.by_name.get(&full_name).or_else(|| self.by_name.get(name));
        let chosen = places.and_then(|places| places.iter().min_by_key(|(known, _)| known != document));
        Ok(chosen.with_context(|| format!("the Avro schema never defines {full_name}"))?.1)
    }

    fn link(mut self, mut root: Node) -> Result<Schema> {
        let indexes =
            self.mentions.iter().map(|mention| self.resolve(mention)).collect::<Result<Vec<_>>>()?;
        for node in self.definitions.iter_mut().chain([&mut root]) {
            relink(node, &indexes);
        }
        Ok(Schema { root, named: self.definitions })
    }
}

fn relink(node: &mut Node, indexes: &[usize]) {
    match node {
        Node::Named(index) => *index = indexes[*index],
        Node::Array(inner) | Node::Map(inner) => relink(inner, indexes),
        Node::Union(branches) => branches.iter_mut().for_each(|branch| relink(branch, indexes)),
        Node::Record(fields) => fields.iter_mut().for_each(|field| relink(&mut field.node, indexes)),
        _ => {}
    }
}

fn primitive(name: &str) -> Option<Node> {
    Some(match name {
        "null" => Node::Null,
        "boolean" => Node::Boolean,
        "int" => Node::Int,
        "long" => Node::Long,
        "float" => Node::Float,
        "double" => Node::Double,
        "string" => Node::String,
        "bytes" => Node::Bytes(None),
        _ => return None,
    })
}

/// A logical type that is unknown or does not fit is ignored, as the specification says.
fn logical(object: &Map<String, Value>, base: Node) -> Node {
    match (object.get("logicalType").and_then(Value::as_str).unwrap_or_default(), &base) {
        ("decimal", &Node::Bytes(size)) => {
            let scale = if object.contains_key("scale") { count(object, "scale") } else { Some(0) };
            match (count(object, "precision"), scale) {
                (Some(precision @ 1..), Some(scale)) if scale <= precision => {
                    Node::Decimal { size, precision, scale }
                }
                _ => base,
            }
        }
        ("big-decimal", Node::Bytes(None)) => Node::BigDecimal,
        ("uuid", &Node::Bytes(size @ (None | Some(16)))) => Node::Uuid(size),
        ("duration", Node::Bytes(Some(12))) => Node::Duration,
        ("date", Node::Int) => Node::Date,
        ("time-millis", Node::Int) => Node::Time(3),
        ("time-micros", Node::Long) => Node::Time(6),
        ("timestamp-millis", Node::Long) => Node::Timestamp(3, "Z"),
        ("timestamp-micros", Node::Long) => Node::Timestamp(6, "Z"),
        ("timestamp-nanos", Node::Long) => Node::Timestamp(9, "Z"),
        ("local-timestamp-millis", Node::Long) => Node::Timestamp(3, ""),
        ("local-timestamp-micros", Node::Long) => Node::Timestamp(6, ""),
        ("local-timestamp-nanos", Node::Long) => Node::Timestamp(9, ""),
        _ => base,
    }
}
