//! Reads YAML into a tree that remembers lines and keeps every scalar as the text that was written.

use std::collections::HashMap;
use std::path::PathBuf;

use saphyr_parser::{Event, Marker, Parser, ScalarStyle};

use crate::config::ConfigError;

const MAX_DEPTH: usize = 64;
/// Aliases copy their anchors, so a small file could otherwise expand without end.
const MAX_NODES: usize = 200_000;

#[derive(Clone, Debug)]
pub struct Node {
    pub line: usize,
    pub kind: NodeKind,
}

#[derive(Clone, Debug)]
pub enum NodeKind {
    Null,
    Scalar(Scalar),
    List(Vec<Node>),
    Map(Vec<MapEntry>),
}

#[derive(Clone, Debug)]
pub struct Scalar {
    pub text: String,
    pub quoted: bool,
    /// What the file says, where `${…}` changed it. Errors show this, since `text` may be a secret.
    pub written: Option<String>,
    /// Where it begins in its line, counted from 0.
    pub column: usize,
    /// Why a `${…}` in it could not be filled in, where that is let pass.
    pub unfilled: Option<String>,
}

impl Scalar {
    /// The line and column in `file` of one of its bytes, both counted from 1. Quotes, escapes and indentation are
    /// not in its text, so the visible characters are matched in turn.
    pub fn position(&self, at: usize, first_line: usize, file: &str) -> (usize, usize) {
        let lines = file.lines().zip(1..).skip(first_line - 1);
        let chars =
            lines.flat_map(|(text, line)| text.chars().zip(1..).map(move |(c, column)| (c, (line, column))));
        let mut chars = chars.skip(self.column);
        let start = (first_line, self.column + 1);
        if self.written.is_some() {
            return start;
        }
        let mut wanted = self.text.char_indices().filter(|(_, c)| !c.is_whitespace()).peekable();
        while let Some((offset, c)) = wanted.next() {
            let Some((_, (line, column))) = chars.find(|(found, _)| *found == c) else { break };
            if offset >= at || wanted.peek().is_none() {
                return (line, column + usize::from(offset < at));
            }
        }
        start
    }
}

#[derive(Clone, Debug)]
pub struct MapEntry {
    pub key: String,
    pub line: usize,
    pub value: Node,
}

impl Node {
    fn size(&self) -> usize {
        1 + match &self.kind {
            NodeKind::List(nodes) => nodes.iter().map(Node::size).sum(),
            NodeKind::Map(entries) => entries.iter().map(|entry| entry.value.size()).sum(),
            NodeKind::Null | NodeKind::Scalar(_) => 0,
        }
    }

    /// As one line of YAML that [`parse`] reads back to the same values, in any environment.
    pub fn write(&self) -> String {
        let quote = |text: &str| {
            let escape = |c: char| match c {
                ' '..='~' if !matches!(c, '"' | '\\') => c.to_string(),
                _ => format!("\\U{:08x}", u32::from(c)),
            };
            format!("\"{}\"", text.replace("${", "$${").chars().map(escape).collect::<String>())
        };
        match &self.kind {
            NodeKind::Null => "null".into(),
            NodeKind::Scalar(Scalar { text, quoted: false, .. }) if is_plain(text) => text.clone(),
            NodeKind::Scalar(scalar) => quote(&scalar.text),
            NodeKind::List(nodes) => {
                format!("[{}]", nodes.iter().map(Self::write).collect::<Vec<_>>().join(", "))
            }
            NodeKind::Map(entries) => {
                let entry =
                    |MapEntry { key, value, .. }: &MapEntry| format!("{}: {}", quote(key), value.write());
                format!("{{{}}}", entries.iter().map(entry).collect::<Vec<_>>().join(", "))
            }
        }
    }

    /// A number keeps its digits.
    pub fn to_json(&self) -> String {
        let quote = |text: &str| serde_json::Value::from(text).to_string();
        match &self.kind {
            NodeKind::Null => "null".into(),
            NodeKind::Scalar(Scalar { text, quoted: false, .. })
                if matches!(&*text.to_lowercase(), "true" | "false") =>
            {
                text.to_lowercase()
            }
            NodeKind::Scalar(Scalar { text, quoted: false, .. })
                if text.starts_with(|c: char| c == '-' || c.is_ascii_digit())
                    && serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok() =>
            {
                text.clone()
            }
            NodeKind::Scalar(scalar) => quote(&scalar.text),
            NodeKind::List(nodes) => {
                format!("[{}]", nodes.iter().map(Self::to_json).collect::<Vec<_>>().join(","))
            }
            NodeKind::Map(entries) => {
                let entry =
                    |MapEntry { key, value, .. }: &MapEntry| format!("{}:{}", quote(key), value.to_json());
                format!("{{{}}}", entries.iter().map(entry).collect::<Vec<_>>().join(","))
            }
        }
    }

    pub fn first_unfilled(&self) -> Option<ConfigError> {
        match &self.kind {
            NodeKind::Null => None,
            NodeKind::Scalar(scalar) => scalar.unfilled.as_ref().map(|why| ConfigError::at(self.line, why)),
            NodeKind::List(nodes) => nodes.iter().find_map(Self::first_unfilled),
            NodeKind::Map(entries) => entries.iter().find_map(|entry| entry.value.first_unfilled()),
        }
    }

    /// Returns whether there was such a key.
    pub fn remove(&mut self, path: &[String]) -> bool {
        let (NodeKind::Map(entries), Some((key, rest))) = (&mut self.kind, path.split_first()) else {
            return false;
        };
        let Some(index) = entries.iter().position(|entry| entry.key == *key) else { return false };
        if !entries[index].value.remove(rest) {
            entries.remove(index);
        }
        true
    }

    /// Among names that users choose, one that starts with `x-` only holds anchors unless it has one of `inputs`.
    pub fn remove_anchor_holders(&mut self, section: &str, inputs: &[&str]) {
        let Some(Self { kind: NodeKind::Map(entries), .. }) = self.get(&[section]) else { return };
        let is_holder = |entry: &&MapEntry| {
            entry.key.starts_with("x-") && inputs.iter().all(|key| entry.value.get(&[key]).is_none())
        };
        for name in entries.iter().filter(is_holder).map(|entry| entry.key.clone()).collect::<Vec<_>>() {
            self.remove(&[section.into(), name]);
        }
    }

    /// The value under a key or at an index, and the line of that key.
    fn child(&self, step: &str) -> Option<(&Self, usize)> {
        match &self.kind {
            NodeKind::Map(entries) => {
                entries.iter().find(|entry| entry.key == step).map(|entry| (&entry.value, entry.line))
            }
            NodeKind::List(nodes) => nodes.get(step.parse::<usize>().ok()?).map(|node| (node, node.line)),
            NodeKind::Null | NodeKind::Scalar(_) => None,
        }
    }

    pub fn get(&self, path: &[impl AsRef<str>]) -> Option<&Self> {
        path.iter().try_fold(self, |node, step| Some(node.child(step.as_ref())?.0))
    }

    /// The line of the deepest key along `path` that the file has.
    pub fn line_of(&self, path: &[String]) -> Option<usize> {
        let (step, rest) = path.split_first()?;
        let (child, line) = self.child(step)?;
        Some(child.line_of(rest).unwrap_or(line))
    }
}

/// Whether it can stand with no quotes, as all can that mean something else with them: numbers, true and false.
fn is_plain(text: &str) -> bool {
    text.contains(|c: char| c.is_ascii_alphanumeric())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "._+-".contains(c))
        && !text.eq_ignore_ascii_case("null")
}

/// Parses one document. Also returns the files that `${file:…}` read.
pub fn parse(text: &str) -> Result<(Node, Vec<PathBuf>), ConfigError> {
    parse_with(text, false)
}

/// The same, where a `${…}` may be [unfilled](Node::first_unfilled).
pub fn parse_unfilled(text: &str) -> Result<Node, ConfigError> {
    Ok(parse_with(text, true)?.0)
}

fn parse_with(text: &str, allows_unfilled: bool) -> Result<(Node, Vec<PathBuf>), ConfigError> {
    let mut events = Vec::new();
    for event in Parser::new_from_str(text) {
        let (event, span) = event.map_err(|error| {
            let line = error.marker().line();
            let written = text.lines().nth(line.saturating_sub(1)).unwrap_or_default();
            let is_expression = [" ? ", "==", "&&", "||", "!has("].iter().any(|sign| written.contains(sign));
            let mend = if is_expression { "; put an expression in quotes" } else { "" };
            ConfigError::at(line, format!("not valid YAML: {}{mend}", error.info()))
        })?;
        match event {
            Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd | Event::Nothing => {}
            Event::StreamEnd => break,
            event => events.push((event, span.start)),
        }
    }
    let mut reader = TreeBuilder {
        events: events.into_iter(),
        anchors: HashMap::new(),
        copied: 0,
        files: Vec::new(),
        allows_unfilled,
        is_in_let: false,
        is_in_expression: false,
    };
    let root = reader.node(0)?.unwrap_or(Node { line: 1, kind: NodeKind::Null });
    match reader.node(0)? {
        Some(Node { kind: NodeKind::Null, .. }) | None if reader.events.len() == 0 => {
            Ok((root, reader.files))
        }
        extra => {
            Err(ConfigError::at(extra.map_or(1, |node| node.line), "expected one YAML document, found more"))
        }
    }
}

struct TreeBuilder<'a> {
    events: std::vec::IntoIter<(Event<'a>, Marker)>,
    anchors: HashMap<usize, Node>,
    copied: usize,
    files: Vec<PathBuf>,
    allows_unfilled: bool,
    is_in_let: bool,
    /// Whether a scalar would be one, which a tag would cut short unseen.
    is_in_expression: bool,
}

impl TreeBuilder<'_> {
    /// The next node, or none at the end of a list, a map or the file.
    fn node(&mut self, depth: usize) -> Result<Option<Node>, ConfigError> {
        let Some((event, start)) = self.events.next() else { return Ok(None) };
        let line = start.line();
        if depth > MAX_DEPTH {
            return Err(ConfigError::at(line, format!("nested deeper than {MAX_DEPTH} levels")));
        }
        let (kind, anchor) = match event {
            Event::Scalar(_, _, _, Some(tag)) if self.is_in_expression && !tag.is_yaml_core_schema() => {
                return Err(ConfigError::at(
                    line,
                    "YAML takes a leading `!` for a tag; put the expression in quotes",
                ));
            }
            Event::Scalar(text, style, anchor, _) => {
                (self.scalar(&text, style != ScalarStyle::Plain, start)?, anchor)
            }
            Event::SequenceStart(anchor, _) => {
                let mut nodes = Vec::new();
                while let Some(node) = self.node(depth + 1)? {
                    nodes.push(node);
                }
                (NodeKind::List(nodes), anchor)
            }
            Event::MappingStart(anchor, _) => (NodeKind::Map(self.entries(depth)?), anchor),
            Event::Alias(anchor) => {
                let unfinished = ConfigError::at(line, "an alias to an unfinished anchor");
                let node = self.anchors.get(&anchor).ok_or(unfinished)?;
                self.copied += node.size();
                if self.copied > MAX_NODES {
                    return Err(ConfigError::at(line, format!("aliases expand to over {MAX_NODES} values")));
                }
                (node.kind.clone(), 0)
            }
            _ => return Ok(None),
        };
        let node = Node { line, kind };
        if anchor != 0 {
            self.anchors.insert(anchor, node.clone());
        }
        Ok(Some(node))
    }

    fn entries(&mut self, depth: usize) -> Result<Vec<MapEntry>, ConfigError> {
        let (mut entries, mut merged) = (Vec::<MapEntry>::new(), Vec::new());
        let is_in_let = self.is_in_let;
        while let Some(Node { line, kind }) = self.node(depth + 1)? {
            let NodeKind::Scalar(Scalar { text: key, .. }) = kind else {
                let why = "expected text as a key; quote a value that starts with `{`";
                return Err(ConfigError::at(line, why));
            };
            let is_condition =
                ["filter", "exclude", "when"].contains(&key.as_str()) && [2, 4].contains(&depth);
            self.is_in_expression = is_in_let || is_condition || (key == "let" && depth == 2);
            self.is_in_let = key == "let" && depth == 2;
            let value = self.node(depth + 1)?.unwrap_or(Node { line, kind: NodeKind::Null });
            (self.is_in_expression, self.is_in_let) = (false, is_in_let);
            if let Some(first) = entries.iter().find(|entry| entry.key == key) {
                let why = format!("`{key}` is set twice, first on line {}", first.line);
                return Err(ConfigError::at(line, why));
            }
            match value.kind {
                NodeKind::Map(_) if key == "<<" => merged.push(value),
                NodeKind::List(maps) if key == "<<" => merged.extend(maps),
                _ => entries.push(MapEntry { key, line, value }),
            }
        }
        for node in merged {
            let NodeKind::Map(inherited) = node.kind else {
                return Err(ConfigError::at(node.line, "`<<` takes maps"));
            };
            for entry in inherited {
                if !entries.iter().any(|own| own.key == entry.key) {
                    entries.push(entry);
                }
            }
        }
        Ok(entries)
    }

    fn scalar(&mut self, written: &str, quoted: bool, start: Marker) -> Result<NodeKind, ConfigError> {
        if !quoted && matches!(written, "" | "~" | "null" | "Null" | "NULL") {
            return Ok(NodeKind::Null);
        }
        let (text, unfilled) = match self.substitute(written) {
            Ok(text) => (text, None),
            Err(why) if self.allows_unfilled => (written.into(), Some(why)),
            Err(why) => return Err(ConfigError::at(start.line(), why)),
        };
        Ok(NodeKind::Scalar(Scalar {
            written: (text != written).then(|| written.to_owned()),
            text,
            quoted,
            column: start.col(),
            unfilled,
        }))
    }

    /// Substitution works on parsed scalars, so a secret can never be read as YAML.
    fn substitute(&mut self, mut rest: &str) -> Result<String, String> {
        let mut text = String::new();
        while let Some((before, after)) = rest.split_once("${") {
            if let Some(before) = before.strip_suffix('$') {
                text.extend([before, "${"]);
                rest = after;
                continue;
            }
            let (name, after) =
                after.split_once('}').ok_or("`${` has no closing `}`; write `$${` for a literal one")?;
            // A password can have `${` by chance, and then what follows is part of it.
            let is_meant = (before.is_empty() && after.is_empty())
                || name.starts_with("file:")
                || !name.contains(char::is_lowercase);
            let unnamed = "a `${…}` names a variable that is not set; write `$${` for a literal one";
            let value = self.look_up(name).map_err(|why| if is_meant { why } else { unnamed.into() })?;
            text.extend([before, &value]);
            rest = after;
        }
        Ok(text + rest)
    }

    fn look_up(&mut self, name: &str) -> Result<String, String> {
        if let Some(path) = name.strip_prefix("file:") {
            let text =
                std::fs::read_to_string(path).map_err(|error| format!("cannot read {path}: {error}"))?;
            self.files.push(path.into());
            return Ok(text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).to_owned());
        }
        match name.split_once(":-") {
            Some((name, fallback)) => {
                Ok(std::env::var(name).ok().filter(|it| !it.is_empty()).unwrap_or_else(|| fallback.into()))
            }
            None => std::env::var(name).map_err(|_| format!("the environment variable {name} is not set")),
        }
    }
}
