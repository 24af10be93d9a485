//! Checks an expression, and rewrites its tree so that it reads a record by paths and pays for its work.

mod calls;
mod variables;

use std::collections::BTreeSet;
use std::sync::Arc;

use cel::common::ast::*;
use cel::common::value::{CowVal, Val};
use cel::context::VariableResolver;
use cel::{Context, ExecutionError};

use super::functions::{self, ENV, node};
use super::kinds::Kinds;
use super::parse::{Mistake, parse};
use super::{cost, failure, values};
use crate::config::{KeyPath, Route};

/// Evaluation takes a few frames of the stack for each level.
const MAX_DEPTH: usize = 50;

/// What the variable `@n` of a program stands for.
#[derive(Clone, Debug)]
pub enum Input {
    At(KeyPath),
    Has(KeyPath),
    /// As an optional.
    Maybe(KeyPath),
    /// By its place among the route's names.
    Let(usize),
    Headers,
    Topic,
    Partition,
    Offset,
    Millis,
    Time,
    Constant(Arc<dyn Val>),
}

pub struct Program {
    pub(super) root: IdedExpr,
    pub(super) inputs: Vec<Input>,
    /// The paths that it depends on by way of `let`.
    pub(super) indirect_paths: Vec<KeyPath>,
    /// Whether the whole is a call of `json`, of which `root` is the operand. Its text can then be kept as it is.
    pub(super) is_json_text: bool,
}

impl Input {
    pub fn path(&self) -> Option<&KeyPath> {
        if let Self::At(path) | Self::Has(path) | Self::Maybe(path) = self { Some(path) } else { None }
    }
}

impl Program {
    pub fn lets(&self) -> impl Iterator<Item = usize> {
        self.inputs.iter().filter_map(|input| if let Input::Let(index) = input { Some(*index) } else { None })
    }
}

/// Compiles a route's expressions. Those of `let` come first, in their order.
pub struct Compiler<'a> {
    route: &'a Route,
    /// Of the names so far.
    let_kinds: Vec<Kinds>,
    let_paths: Vec<BTreeSet<KeyPath>>,
}

impl<'a> Compiler<'a> {
    pub fn new(route: &'a Route) -> Self {
        Self { route, let_kinds: Vec::new(), let_paths: Vec::new() }
    }

    pub fn next_let(&mut self, text: &str) -> Result<Program, Mistake> {
        let compiled = self.compile(text);
        // A name holds an optional's value.
        let kinds = compiled.as_ref().map(|(_, kinds)| *kinds).ok().filter(|it| !it.meets(Kinds::OPTIONAL));
        self.let_kinds.push(kinds.unwrap_or(Kinds::ANY));
        let programs = compiled.iter().map(|(program, _)| program);
        let paths =
            programs.flat_map(|it| it.inputs.iter().filter_map(Input::path).chain(&it.indirect_paths));
        self.let_paths.push(paths.cloned().collect());
        let (mut program, _) = compiled?;
        if let Expr::Call(call) = &mut program.root.expr
            && call.func_name == "json"
        {
            (program.root, program.is_json_text) = (call.args.remove(0), true);
        }
        Ok(program)
    }

    pub fn condition(&self, text: &str) -> Result<Program, Mistake> {
        match self.compile(text)? {
            (program, kinds) if kinds.meets(Kinds::BOOL) => Ok(program),
            (_, kinds) => Err(Mistake {
                at: 0,
                message: format!("a condition must be true or false, and this is {}", kinds.name()),
            }),
        }
    }

    fn compile(&self, text: &str) -> Result<(Program, Kinds), Mistake> {
        let (tree, source) = parse(text)?;
        let mut lowering = Lowering {
            compiler: self,
            source,
            inputs: Vec::new(),
            indirect_paths: BTreeSet::new(),
            locals: Vec::new(),
            depth: 0,
            steps: 0,
        };
        let Part { expr: root, kinds, .. } = lowering.lower(tree)?;
        Ok((
            Program {
                root,
                inputs: lowering.inputs,
                indirect_paths: Vec::from_iter(lowering.indirect_paths),
                is_json_text: false,
            },
            kinds,
        ))
    }
}

/// A part of the new tree.
struct Part {
    expr: IdedExpr,
    kinds: Kinds,
    /// Its value, where no record changes that.
    constant: Option<Arc<dyn Val>>,
}

impl Part {
    fn new(expr: Expr, kinds: Kinds) -> Self {
        Self { expr: node(expr), kinds, constant: None }
    }

    fn literal(literal: LiteralValue) -> Self {
        let value = values::detached(&*literal.to_val());
        Self { kinds: Kinds::of(&*value), constant: Some(value.into()), expr: node(Expr::Literal(literal)) }
    }

    fn text(text: &str) -> Self {
        Self::literal(LiteralValue::String(text.to_owned().into()))
    }

    /// For an operation that may read or copy all of it.
    fn charged(self) -> IdedExpr {
        let is_small = [Kinds::BOOL, Kinds::NUMBER, Kinds::TIMESTAMP, Kinds::NULL].contains(&self.kinds)
            || matches!(&self.expr.expr, Expr::Literal(LiteralValue::String(text)) if text.len() < 100);
        if is_small { self.expr } else { call(functions::CHARGE, vec![self.expr]) }
    }
}

fn call(name: &str, args: Vec<IdedExpr>) -> IdedExpr {
    node(Expr::Call(CallExpr { func_name: name.into(), target: None, args }))
}

/// The index in `@3`.
pub fn input_index(variable: &str) -> Option<usize> {
    variable.strip_prefix('@')?.parse().ok()
}

/// Whatever the library makes of a record, the route must go on.
pub fn evaluate<T>(
    root: &IdedExpr,
    inputs: &dyn VariableResolver,
    take: impl FnOnce(&dyn Val) -> Result<T, ExecutionError>,
) -> Result<T, ExecutionError> {
    let mut context = Context::with_env(ENV.clone());
    context.set_variable_resolver(inputs);
    let run = std::panic::AssertUnwindSafe(|| take(&*cel::Value::resolve_val(root, &context)?));
    let outcome = std::panic::catch_unwind(run);
    cost::charge(1)?;
    outcome.unwrap_or_else(|_| Err(ExecutionError::InternalError("the CEL library failed on it".into())))
}

struct Constants<'a>(&'a [Input]);

impl VariableResolver for Constants<'_> {
    fn resolve<'b>(&'b self, variable: &str) -> Option<CowVal<'b, 'b>> {
        let Input::Constant(value) = self.0.get(input_index(variable)?)? else { return None };
        Some(CowVal::Borrowed(&**value))
    }
}

struct Lowering<'a> {
    compiler: &'a Compiler<'a>,
    source: SourceInfo,
    inputs: Vec<Input>,
    indirect_paths: BTreeSet<KeyPath>,
    /// The variables of the loops around the part in hand.
    locals: Vec<(String, Kinds)>,
    depth: usize,
    /// The parts so far.
    steps: usize,
}

impl Lowering<'_> {
    fn mistake(&self, id: u64, message: impl Into<String>) -> Mistake {
        Mistake {
            at: self.source.offset_for(id).map_or(0, |(start, _)| start as usize),
            message: message.into(),
        }
    }

    fn input(&mut self, input: Input, kinds: Kinds) -> Part {
        let is_same =
            |known: &Input| matches!((known, &input), (Input::At(one), Input::At(other)) if one == other);
        let index = self.inputs.iter().position(is_same).unwrap_or(self.inputs.len());
        let constant = if let Input::Constant(value) = &input { Some(value.clone()) } else { None };
        self.inputs.extend((index == self.inputs.len()).then_some(input));
        Part { constant, ..Part::new(Expr::Ident(format!("@{index}")), kinds) }
    }

    /// Computes a part that no record changes, so that its failure is found now.
    fn fold(&mut self, id: u64, part: Part) -> Result<Part, Mistake> {
        cost::begin_record();
        values::begin_event();
        let keep = |value: &dyn Val| {
            cost::charge_value(value)?;
            Ok((!has_optional(value)).then(|| values::detached(value)))
        };
        match evaluate(&part.expr, &Constants(&self.inputs), keep) {
            Ok(None) => Ok(part),
            Ok(Some(value)) => {
                let kinds = Kinds::of(&*value);
                Ok(self.input(Input::Constant(value.into()), kinds))
            }
            Err(error) => Err(self.mistake(id, failure::describe(&error))),
        }
    }

    fn lower(&mut self, tree: IdedExpr) -> Result<Part, Mistake> {
        let id = tree.id;
        if self.depth == MAX_DEPTH {
            return Err(self.mistake(
                id,
                format!("it is nested deeper than {MAX_DEPTH} levels; give its parts names with `let`"),
            ));
        }
        (self.depth, self.steps) = (self.depth + 1, self.steps + 1);
        let part = match (self.variable(&tree)?, tree.expr) {
            (Some(part), _) => part,
            (_, Expr::Literal(literal)) => Part::literal(literal),
            (_, Expr::Select(select)) => self.select(id, select)?,
            (_, Expr::Call(call)) => self.call(id, call)?,
            (_, Expr::List(list)) => match self.list(list)? {
                (part, true) => self.fold(id, part)?,
                (part, false) => part,
            },
            (_, Expr::Map(map)) => self.map(id, map)?,
            (_, Expr::Comprehension(comprehension)) => self.comprehension(*comprehension)?,
            _ => {
                return Err(
                    self.mistake(id, "an expression cannot make a message; write a map as {'name': …}")
                );
            }
        };
        self.depth -= 1;
        Ok(part)
    }

    fn expect(&mut self, tree: IdedExpr, kinds: Kinds, what: &str) -> Result<Part, Mistake> {
        let id = tree.id;
        let part = self.lower(tree)?;
        if part.kinds.meets(kinds) {
            Ok(part)
        } else {
            Err(self.mistake(id, format!("expected {what}, found {}", part.kinds.name())))
        }
    }

    fn select(&mut self, id: u64, SelectExpr { operand, field, test }: SelectExpr) -> Result<Part, Mistake> {
        let holder = self.expect(
            *operand,
            Kinds::MAP.or(Kinds::OPTIONAL),
            &format!("something with the field `{field}`"),
        )?;
        let part = match test {
            true => {
                Part::new(call(functions::HAS, vec![holder.expr, Part::text(&field).expr]).expr, Kinds::BOOL)
            }
            false => {
                Part::new(Expr::Select(SelectExpr { operand: holder.expr.into(), field, test }), Kinds::ANY)
            }
        };
        if holder.constant.is_some() { self.fold(id, part) } else { Ok(part) }
    }

    /// Also says whether it is constant.
    fn list(&mut self, ListExpr { elements, optional_indices }: ListExpr) -> Result<(Part, bool), Mistake> {
        let parts = elements.into_iter().map(|it| self.lower(it)).collect::<Result<Vec<_>, _>>()?;
        let is_constant = parts.iter().all(|it| it.constant.is_some());
        let elements = parts.into_iter().map(Part::charged).collect();
        Ok((Part::new(Expr::List(ListExpr { elements, optional_indices }), Kinds::LIST), is_constant))
    }

    fn map(&mut self, id: u64, mut map: MapExpr) -> Result<Part, Mistake> {
        let mut is_constant = true;
        for entry in &mut map.entries {
            let EntryExpr::MapEntry(MapEntryExpr { key, value, .. }) = &mut entry.expr else { continue };
            for side in [key, value] {
                let part = self.lower(std::mem::take(side))?;
                is_constant &= part.constant.is_some();
                *side = part.charged();
            }
        }
        let part = Part::new(Expr::Map(map), Kinds::MAP);
        if is_constant { self.fold(id, part) } else { Ok(part) }
    }

    fn comprehension(&mut self, written: ComprehensionExpr) -> Result<Part, Mistake> {
        let range = self.expect(written.iter_range, Kinds::LIST.or(Kinds::MAP), "a list or a map")?;
        let start = self.lower(written.accu_init)?;
        self.locals.push((written.accu_var.clone(), start.kinds));
        self.locals.push((written.iter_var.clone(), Kinds::ANY));
        let before = self.steps;
        let (loop_cond, loop_step) =
            (self.lower(written.loop_cond)?.expr, self.lower(written.loop_step)?.expr);
        let steps = Part::literal(LiteralValue::Int(((self.steps - before) as i64).into()));
        self.locals.pop();
        let result = self.lower(written.result)?;
        self.locals.pop();
        let kinds = result.kinds;
        let lowered = ComprehensionExpr {
            iter_range: call(functions::RANGE, vec![range.expr, steps.expr]),
            accu_init: start.charged(),
            loop_cond,
            loop_step,
            result: if calls::is_accumulator(&result.expr) { result.expr } else { result.charged() },
            ..written
        };
        Ok(Part::new(Expr::Comprehension(lowered.into()), kinds))
    }
}

/// A detached copy would lose it.
fn has_optional(value: &dyn Val) -> bool {
    let in_list = value
        .downcast_ref::<cel::common::types::CelList>()
        .is_some_and(|it| it.iter().any(|it| has_optional(&**it)));
    let in_map = super::message::entries(value).is_some_and(|it| it.values().any(|it| has_optional(&**it)));
    in_list || in_map || Kinds::of(value) == Kinds::OPTIONAL
}
