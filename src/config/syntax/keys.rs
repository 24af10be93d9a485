//! The syntax of key paths.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::values::inline_schema;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PathStep {
    Field(String),
    Index(usize),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Root {
    Value,
    Key,
    Header(String),
    /// Its first step is the name.
    Let,
    /// Its one step is `name`.
    Schema,
}

/// A place in a record, such as `value.lines[0].sku`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub struct KeyPath {
    pub root: Root,
    pub steps: Vec<PathStep>,
}
inline_schema!(KeyPath, {"type": "string", "title": "path"});

impl KeyPath {
    pub const KEY: Self = Self { root: Root::Key, steps: Vec::new() };
    pub const VALUE: Self = Self { root: Root::Value, steps: Vec::new() };

    pub fn let_name(&self) -> Option<&str> {
        match (&self.root, self.steps.first()) {
            (Root::Let, Some(PathStep::Field(name))) => Some(name),
            _ => None,
        }
    }

    /// Whether a tombstone lacks it.
    pub fn is_of_value(&self) -> bool {
        matches!(self.root, Root::Value | Root::Schema)
    }

    pub fn has_no_fields(&self) -> String {
        format!("`{self}` looks inside text, bytes or an integer, which have no fields")
    }
}

impl TryFrom<String> for KeyPath {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let text = text.trim();
        let (root, rest) = text.split_at(text.find(['.', '[']).unwrap_or(text.len()));
        let refuse = |why: &str| format!("`{text}` is not a key path: {why}");
        match root {
            "value" => Ok(Self { root: Root::Value, steps: steps(rest).map_err(refuse)? }),
            "key" => Ok(Self { root: Root::Key, steps: steps(rest).map_err(refuse)? }),
            "let" => match steps(rest).map_err(refuse)? {
                steps if matches!(steps[..], [PathStep::Field(_), ..]) => Ok(Self { root: Root::Let, steps }),
                _ => Err(refuse("expected one of the names of `let`, as in `let.customer`")),
            },
            "schema" if rest == ".name" => {
                Ok(Self { root: Root::Schema, steps: steps(rest).map_err(refuse)? })
            }
            "schema" if rest.is_empty() => Err(refuse("did you mean `schema.name`?")),
            "header" => {
                // Headers are flat and their names often have dots.
                let name = match (rest.strip_prefix('.'), steps(rest).as_deref()) {
                    (Some(name), _) if !name.is_empty() => name.to_owned(),
                    (None, Ok([PathStep::Field(name)])) => name.clone(),
                    _ => return Err(refuse("expected a header's name, as in `header.tenant`")),
                };
                Ok(Self { root: Root::Header(name), steps: Vec::new() })
            }
            _ if root.eq_ignore_ascii_case("headers") || root.eq_ignore_ascii_case("header") => {
                Err(refuse(&format!("did you mean `header{rest}`?")))
            }
            _ if text.contains('(') => {
                Err(refuse("give an expression a name under `let`, and write `let.name` here"))
            }
            _ => {
                let field = text.trim_start_matches(['$', '.']);
                Err(refuse(&format!("it must start at `value`, `key` or `header`, as in `value.{field}`")))
            }
        }
    }
}

fn steps(mut rest: &str) -> Result<Vec<PathStep>, &'static str> {
    let mut steps = Vec::new();
    while !rest.is_empty() {
        let (step, after) = if let Some(field) = rest.strip_prefix('.') {
            let (name, after) = field.split_at(field.find(['.', '[']).unwrap_or(field.len()));
            if name.is_empty() || name.contains([']', ',', '"', '*']) || name.contains(char::is_whitespace) {
                return Err("expected a field's name after the dot; write an unusual one as `[\"a b\"]`");
            }
            (PathStep::Field(name.to_owned()), after)
        } else if let Some(quoted) = rest.strip_prefix("['") {
            let (name, after) = quoted.split_once("']").ok_or("`['` is never closed")?;
            (PathStep::Field(name.to_owned()), after)
        } else if rest.starts_with("[\"") {
            let mut strings = serde_json::Deserializer::from_str(&rest[1..]).into_iter::<String>();
            let name = strings.next().and_then(Result::ok).ok_or("`[\"` is never closed")?;
            let after = rest[1 + strings.byte_offset()..].strip_prefix(']').ok_or("expected `]`")?;
            (PathStep::Field(name), after)
        } else {
            let bracketed = rest.strip_prefix('[').and_then(|rest| rest.split_once(']'));
            let (index, after) = bracketed.ok_or("expected `.` or `[…]`")?;
            let index = index.parse().map_err(|_| "expected an index or a quoted name in `[…]`")?;
            (PathStep::Index(index), after)
        };
        steps.push(step);
        rest = after;
    }
    Ok(steps)
}

impl fmt::Display for KeyPath {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.root {
            Root::Value => formatter.write_str("value")?,
            Root::Key => formatter.write_str("key")?,
            Root::Let => formatter.write_str("let")?,
            Root::Schema => formatter.write_str("schema")?,
            Root::Header(name) => write!(formatter, "header.{name}")?,
        }
        let plain =
            |name: &str| !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "_-".contains(c));
        self.steps.iter().try_for_each(|step| match step {
            PathStep::Field(name) if plain(name) => write!(formatter, ".{name}"),
            PathStep::Field(name) => write!(formatter, "[{}]", serde_json::Value::from(name.as_str())),
            PathStep::Index(index) => write!(formatter, "[{index}]"),
        })
    }
}

impl From<KeyPath> for String {
    fn from(path: KeyPath) -> Self {
        path.to_string()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Piece<T> {
    Text(String),
    Hole(T),
}

/// Splits `a-{b}` into text and holes. `{{` and `}}` are literal braces.
pub(super) fn pieces<T>(
    text: &str,
    hole: impl Fn(&str) -> Result<T, String>,
) -> Result<Vec<Piece<T>>, String> {
    let (mut pieces, mut literal, mut rest) = (Vec::new(), String::new(), text);
    while let Some(next) = rest.chars().next() {
        if rest.starts_with("{{") || rest.starts_with("}}") {
            literal.push(next);
            rest = &rest[2..];
        } else if next == '{' {
            let (name, after) =
                rest[1..].split_once('}').ok_or(format!("`{text}` has a `{{` with no `}}`"))?;
            if !literal.is_empty() {
                pieces.push(Piece::Text(std::mem::take(&mut literal)));
            }
            pieces.push(Piece::Hole(hole(name.trim())?));
            rest = after;
        } else {
            literal.push(next);
            rest = &rest[next.len_utf8()..];
        }
    }
    pieces.extend((!literal.is_empty()).then_some(Piece::Text(literal)));
    Ok(pieces)
}

/// One way to make a key: a path, or text that joins several.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct KeyRecipe(pub Vec<Piece<KeyPath>>);

impl TryFrom<String> for KeyRecipe {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let roots = ["value.", "value[", "key.", "key[", "header.", "header[", "let.", "let["];
        let is_path = roots.iter().any(|root| text.starts_with(root));
        if !text.contains('{') || (is_path && text.contains(['"', '\'']) && text.ends_with(']')) {
            return Ok(Self(vec![Piece::Hole(text.try_into()?)]));
        }
        let pieces = pieces(&text, |path| path.to_owned().try_into())?;
        if !pieces.iter().any(|piece| matches!(piece, Piece::Hole(_))) {
            return Err(format!(
                "`{text}` names no path, so every record would get the same key; write a path as value.id, or in single braces"
            ));
        }
        let ambiguous = pieces.windows(2).any(|pair| match pair {
            [Piece::Hole(_), Piece::Text(separator)] => separator.starts_with('\\'),
            [Piece::Hole(_), Piece::Hole(_)] => true,
            _ => false,
        });
        if ambiguous {
            return Err(format!(
                "`{text}` could give two groups one key: put a separator such as `/` between its paths"
            ));
        }
        Ok(Self(pieces))
    }
}

/// Recipes to try in turn.
#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct KeySpec(pub Vec<KeyRecipe>);
inline_schema!(KeySpec, {"type": ["string", "array"], "items": {"type": "string"}, "title": "path or list"});

impl KeySpec {
    pub fn kafka_key() -> Self {
        Self(vec![KeyRecipe(vec![Piece::Hole(KeyPath::KEY)])])
    }

    pub fn paths(&self) -> impl Iterator<Item = &KeyPath> {
        let pieces = self.0.iter().flat_map(|recipe| &recipe.0);
        pieces.filter_map(|piece| if let Piece::Hole(path) = piece { Some(path) } else { None })
    }
}
