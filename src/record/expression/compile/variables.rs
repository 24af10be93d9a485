//! What the names in an expression stand for. `value.a[0].b` becomes one path, so no tree is built for the rest of the record.

use cel::common::ast::{Expr, IdedExpr, LiteralValue, operators};

use super::{Input, Lowering, Part};
use crate::config::{Format, KeyPath, PathStep, Root, nearest};
use crate::record::expression::kinds::Kinds;
use crate::record::expression::parse::{LET, Mistake};

const VARIABLES: [&str; 8] =
    ["value", "key", "header", "topic", "partition", "offset", "timestamp", "schema"];

/// A name with the fixed steps after it.
fn chain(tree: &IdedExpr) -> Option<(&IdedExpr, &str, Vec<PathStep>)> {
    let (holder, step) = match &tree.expr {
        Expr::Ident(name) => return Some((tree, name, Vec::new())),
        Expr::Select(select) => (&*select.operand, PathStep::Field(select.field.clone())),
        Expr::Call(call)
            if [operators::INDEX, operators::OPT_INDEX, operators::OPT_SELECT]
                .contains(&&*call.func_name) =>
        {
            match &call.args.get(1)?.expr {
                Expr::Literal(LiteralValue::String(name)) => {
                    (&call.args[0], PathStep::Field(name.inner().into()))
                }
                Expr::Literal(LiteralValue::Int(index)) => {
                    (&call.args[0], PathStep::Index((**index).try_into().ok()?))
                }
                _ => return None,
            }
        }
        _ => return None,
    };
    let (root, name, mut steps) = chain(holder).filter(|_| !is_test(holder))?;
    steps.push(step);
    Some((root, name, steps))
}

/// Of a chain.
fn is_optional(tree: &IdedExpr) -> bool {
    match &tree.expr {
        Expr::Select(select) => is_optional(&select.operand),
        Expr::Call(call) => call.func_name != operators::INDEX || is_optional(&call.args[0]),
        _ => false,
    }
}

fn is_test(tree: &IdedExpr) -> bool {
    matches!(&tree.expr, Expr::Select(select) if select.test)
}

impl Lowering<'_> {
    pub(super) fn is_variable(&self, name: &str) -> bool {
        self.locals.iter().any(|(known, _)| known == name)
            || self.compiler.route.lets.index_of(name).is_some()
    }

    /// None where the tree is more than a variable or a path.
    pub(super) fn variable(&mut self, tree: &IdedExpr) -> Result<Option<Part>, Mistake> {
        let Some((root, name, steps)) = chain(tree) else { return Ok(None) };
        if let Some((_, kinds)) = self.locals.iter().rfind(|(known, _)| known == name) {
            return Ok(steps.is_empty().then(|| Part::new(tree.expr.clone(), *kinds)));
        }
        let route = self.compiler.route;
        if name == LET || (!VARIABLES.contains(&name) && route.lets.index_of(name).is_some()) {
            let own = (name != LET).then(|| PathStep::Field(name.into()));
            self.note_let(KeyPath { root: Root::Let, steps: own.into_iter().chain(steps.clone()).collect() });
        }
        let (input, kinds) = match (name, &steps[..]) {
            ("value", _) => self.path(root.id, Root::Value, steps, Some(route.format))?,
            ("key", []) if matches!(route.key_format, None | Some(Format::Bytes)) => {
                (Input::At(KeyPath::KEY), Kinds::STRING.or(Kinds::NULL))
            }
            ("key", _) => self.path(root.id, Root::Key, steps, route.key_format)?,
            ("header", []) => (Input::Headers, Kinds::MAP),
            ("header", _) => {
                let names = steps
                    .iter()
                    .map(|step| if let PathStep::Field(name) = step { Some(&**name) } else { None });
                let names: Vec<_> = names
                    .collect::<Option<_>>()
                    .ok_or_else(|| self.mistake(root.id, "a header is text, and has no elements"))?;
                (Input::At(KeyPath { root: Root::Header(names.join(".")), steps: Vec::new() }), Kinds::STRING)
            }
            ("schema", [PathStep::Field(field)]) if field == "name" => match route.lacks_schema_name() {
                Some(why) => return Err(self.mistake(root.id, why)),
                None => (Input::At(KeyPath { root: Root::Schema, steps }), Kinds::STRING),
            },
            ("schema", _) => return Err(self.mistake(root.id, "`schema` has one field, `schema.name`")),
            ("topic", []) => (Input::Topic, Kinds::STRING),
            ("partition", []) => (Input::Partition, Kinds::NUMBER),
            ("offset", []) => (Input::Offset, Kinds::NUMBER),
            ("timestamp", []) => (Input::Millis, Kinds::NUMBER),
            (LET, [PathStep::Field(name)]) if !is_test(tree) => self.earlier_let(root.id, name)?,
            (LET, [] | [_]) => {
                return Err(
                    self.mistake(root.id, "write `let.name` for one of its names, which is always there")
                );
            }
            (_, []) if route.lets.index_of(name).is_some() => self.earlier_let(root.id, name)?,
            (_, [_, ..]) if name != "google" => return Ok(None),
            // A type's name, or nothing.
            _ => {
                let folded = self.fold(root.id, Part::new(tree.expr.clone(), Kinds::ANY));
                return folded.map(Some).map_err(|_| self.unknown(root.id, name));
            }
        };
        Ok(Some(match input {
            Input::At(path) if is_test(tree) => self.input(Input::Has(path), Kinds::BOOL),
            Input::At(path) if is_optional(tree) => self.input(Input::Maybe(path), Kinds::OPTIONAL),
            input => self.input(input, kinds),
        }))
    }

    /// Each shorter beginning of a chain comes here too, after the whole.
    fn note_let(&mut self, path: KeyPath) {
        let index = path.let_name().and_then(|name| self.compiler.route.lets.index_of(name));
        let Some(of_name) = index.and_then(|index| self.compiler.let_paths.get(index)) else { return };
        self.indirect_paths.extend(of_name.iter().cloned());
        if !self
            .indirect_paths
            .iter()
            .any(|known| known.root == Root::Let && known.steps.starts_with(&path.steps))
        {
            self.indirect_paths.insert(path);
        }
    }

    fn path(
        &self,
        id: u64,
        root: Root,
        steps: Vec<PathStep>,
        format: Option<Format>,
    ) -> Result<(Input, Kinds), Mistake> {
        let path = KeyPath { root, steps };
        let kinds = match format {
            Some(Format::Text | Format::Bytes) => Kinds::STRING.or(Kinds::NULL),
            Some(Format::Integer) => Kinds::NUMBER.or(Kinds::NULL),
            _ => return Ok((Input::At(path), Kinds::JSON)),
        };
        if path.steps.is_empty() {
            Ok((Input::At(path), kinds))
        } else {
            Err(self.mistake(id, path.has_no_fields()))
        }
    }

    fn earlier_let(&self, id: u64, name: &str) -> Result<(Input, Kinds), Mistake> {
        let lets = &self.compiler.route.lets;
        let index = lets.index_of(name).ok_or_else(|| self.mistake(id, lets.lacks(name)))?;
        let why = format!(
            "`{name}` can be used only after it is defined; Helm sorts a map's keys, so there write `let` as a list, with one name in each element"
        );
        let kinds = self.compiler.let_kinds.get(index).ok_or_else(|| self.mistake(id, why))?;
        Ok((Input::Let(index), *kinds))
    }

    fn unknown(&self, id: u64, name: &str) -> Mistake {
        let known =
            VARIABLES.into_iter().chain(self.compiler.route.lets.iter().map(|(name, _)| name.as_str()));
        let mut mistake = self.mistake(id, "");
        let is_after_hyphen =
            self.source.source.get(..mistake.at).is_some_and(|before| before.ends_with('-'));
        let mend = match (name, nearest(name, known)) {
            _ if is_after_hyphen => "write a name that has a hyphen as in header['x-tenant']".into(),
            ("True" | "False" | "None" | "nil" | "NULL", _) => "CEL has `true`, `false` and `null`".into(),
            ("now", _) => {
                "an expression has no clock, since a record may be read again; use `timestamp`".into()
            }
            (_, Some(near)) => format!("did you mean `{near}`?"),
            _ => format!("write a field as value.{name}, and text as '{name}'"),
        };
        mistake.message = format!("unknown name `{name}`; {mend}");
        mistake
    }
}
