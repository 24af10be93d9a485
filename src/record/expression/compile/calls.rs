//! Operators and functions: whether their operands can fit, and what they pay.

use cel::ExecutionError;
use cel::common::ast::operators::*;
use cel::common::ast::{CallExpr, Expr, IdedExpr};
use cel::common::types::{CelList, CelString};

use super::{Input, Lowering, Part, call, input_index};
use crate::config::nearest;
use crate::record::expression::cost::{self, AMPLIFIERS};
use crate::record::expression::failure::{cannot_take, describe};
use crate::record::expression::functions::{self, NAMESPACES, Pattern, apply, node};
use crate::record::expression::kinds::{Kinds, Trial, try_all};
use crate::record::expression::parse::Mistake;

const MAX_OPERANDS: usize = 4;
const COMPARISONS: [&str; 6] = [EQUALS, NOT_EQUALS, LESS, LESS_EQUALS, GREATER, GREATER_EQUALS];
/// The type of their result depends on what their operands hold.
const OPEN_ENDED: [&str; 7] = ["json", "amqp", "dyn", "value", "orValue", "math.@max", "math.@min"];
/// For hints alone.
const COMMON: [&str; 22] = [
    "size",
    "contains",
    "startsWith",
    "endsWith",
    "matches",
    "lowerAscii",
    "upperAscii",
    "trim",
    "split",
    "replace",
    "substring",
    "join",
    "indexOf",
    "exists",
    "all",
    "filter",
    "sha256",
    "json",
    "string",
    "double",
    "timestamp",
    "duration",
];

/// The variable in which a macro gathers its result.
pub fn is_accumulator(tree: &IdedExpr) -> bool {
    matches!(&tree.expr, Expr::Ident(name) if name == "@result")
}

/// A call as it runs.
struct Callee {
    name: String,
    is_member: bool,
    /// The name that one of weir's own functions takes first.
    wrapped: Option<String>,
}

impl Callee {
    fn of(name: &str, is_member: bool, operands: usize) -> Self {
        let own = |own: &str, wraps: bool| Self {
            name: own.into(),
            is_member: false,
            wrapped: wraps.then(|| name.into()),
        };
        match name {
            ADD | SUBSTRACT | MULTIPLY | DIVIDE | MODULO => own(functions::ARITHMETIC, true),
            "matches" => own(functions::MATCHES, false),
            "string" | "timestamp" | "duration" if !is_member && operands < 2 => {
                own(functions::CONVERSION, true)
            }
            _ if AMPLIFIERS.contains(&name) && operands > 0 && is_member != name.contains('.') => {
                own(functions::AMPLIFIER, true)
            }
            _ => Self { name: name.into(), is_member, wrapped: None },
        }
    }

    fn try_on(&self, parts: &[Part]) -> Trial {
        let wrapped = self.wrapped.as_deref().map(Part::text);
        let samples = wrapped
            .iter()
            .chain(parts)
            .map(|part| part.constant.as_deref().map_or(part.kinds.samples(), |it| vec![it]));
        try_all(&samples.collect::<Vec<_>>(), |operands| apply(&self.name, self.is_member, operands))
    }

    fn with(self, mut args: Vec<IdedExpr>) -> Expr {
        args.splice(..0, self.wrapped.map(|name| Part::text(&name).expr));
        let target = self.is_member.then(|| args.remove(0).into());
        Expr::Call(CallExpr { func_name: self.name, target, args })
    }
}

impl Lowering<'_> {
    pub(super) fn call(
        &mut self,
        id: u64,
        CallExpr { func_name: mut name, mut target, args }: CallExpr,
    ) -> Result<Part, Mistake> {
        if let Some(Expr::Ident(space)) = target.as_ref().map(|it| &it.expr)
            && NAMESPACES.contains(&space.as_str())
            && !self.is_variable(space)
        {
            (name, target) = (format!("{space}.{name}"), None);
        }
        if [LOGICAL_AND, LOGICAL_OR, LOGICAL_NOT, NOT_STRICTLY_FALSE, CONDITIONAL].contains(&name.as_str()) {
            return self.logic(&name, args);
        } else if name == ADD && is_accumulator(&args[0]) {
            return self.gathering(args);
        }
        let is_member = target.is_some();
        let mut parts = target
            .map(|it| *it)
            .into_iter()
            .chain(args)
            .map(|it| self.lower(it))
            .collect::<Result<Vec<_>, _>>()?;
        let callee = Callee::of(&name, is_member, parts.len());
        if let ("matches", [_, pattern]) = (name.as_str(), &mut parts[..])
            && let Some(written) = pattern.constant.as_deref().and_then(|it| it.downcast_ref::<CelString>())
        {
            cost::begin_record();
            let compiled = Pattern::new(written).map_err(|error| self.mistake(id, describe(&error)))?;
            *pattern = self.input(Input::Constant(std::sync::Arc::new(compiled)), Kinds::STRING);
        }
        let mut kinds = self.check(id, &name, &callee, &parts);
        // The record's timestamp is its milliseconds, or a time where only that fits.
        if let Some(millis) =
            parts.iter().position(|it| self.is_millis(it)).filter(|_| kinds.is_err() || name == "timestamp")
        {
            parts[millis] = self.input(Input::Time, Kinds::TIMESTAMP);
            let as_time = self.check(id, &name, &callee, &parts);
            kinds = if name.starts_with("get") { as_time } else { as_time.or(kinds) };
        }
        let is_constant = parts.iter().all(|it| it.constant.is_some());
        let is_cheap = COMPARISONS.contains(&name.as_str())
            && self.locals.is_empty()
            && parts.iter().any(|it| matches!(it.expr.expr, Expr::Literal(_)));
        let operand = |(index, part): (usize, Part)| match name.as_str() {
            _ if is_cheap => part.expr,
            INDEX if index == 0 => part.expr,
            "size" => call(functions::CHARGE_TEXT, vec![part.expr]),
            _ => part.charged(),
        };
        let part = Part::new(callee.with(parts.into_iter().enumerate().map(operand).collect()), kinds?);
        if is_constant && name != "dyn" { self.fold(id, part) } else { Ok(part) }
    }

    fn is_millis(&self, part: &Part) -> bool {
        let Expr::Ident(name) = &part.expr.expr else { return false };
        matches!(input_index(name).map(|index| &self.inputs[index]), Some(Input::Millis))
    }

    fn logic(&mut self, name: &str, args: Vec<IdedExpr>) -> Result<Part, Mistake> {
        let (mut lowered, mut branches) = (Vec::new(), None::<Kinds>);
        for (index, arg) in args.into_iter().enumerate() {
            let is_branch = name == CONDITIONAL && index > 0;
            let part = self.expect(arg, if is_branch { Kinds::ANY } else { Kinds::BOOL }, "true or false")?;
            branches = is_branch.then(|| branches.unwrap_or(part.kinds).or(part.kinds));
            lowered.push(part.expr);
        }
        Ok(Part::new(call(name, lowered).expr, branches.unwrap_or(Kinds::BOOL)))
    }

    /// The library appends in place only where this keeps its shape.
    fn gathering(&mut self, args: Vec<IdedExpr>) -> Result<Part, Mistake> {
        let lower = |arg: IdedExpr| match arg.expr {
            Expr::List(list) => self.list(list).map(|(part, _)| part.expr),
            other => Ok(node(other)),
        };
        let lowered = args.into_iter().map(lower).collect::<Result<_, _>>()?;
        Ok(Part::new(call(ADD, lowered).expr, Kinds::ANY))
    }

    /// The types of its result.
    fn check(&self, id: u64, name: &str, callee: &Callee, parts: &[Part]) -> Result<Kinds, Mistake> {
        let never_equal = |one: Kinds, other: Kinds| {
            let why = format!(
                "{} is never equal to {}; convert one of them, as with int() or string()",
                one.name(),
                other.name()
            );
            let is_null_test = one == Kinds::NULL || other == Kinds::NULL;
            if one.meets_but_for_null(other) || is_null_test {
                Ok(Kinds::BOOL)
            } else {
                Err(self.mistake(id, why))
            }
        };
        let misfit = || {
            let mut why = cannot_take(name, &parts.iter().map(|it| it.kinds.name()).collect::<Vec<_>>());
            if COMPARISONS.contains(&name) || callee.name == functions::ARITHMETIC || name.starts_with("get")
            {
                why += "; convert with int(), double(), string(), timestamp() or duration()";
            }
            self.mistake(id, why)
        };
        let is_optional = |part: &Part| part.kinds == Kinds::OPTIONAL;
        match (name, parts) {
            (_, [one, other]) if COMPARISONS.contains(&name) && is_optional(one) != is_optional(other) => {
                return Err(self.mistake(
                    id,
                    "`.?` gives an optional, which is no value yet; add `.orValue(…)` with a default",
                ));
            }
            (EQUALS | NOT_EQUALS, [one, other]) => return never_equal(one.kinds, other.kinds),
            (IN, [one, holder]) => {
                let list = holder.constant.as_deref().and_then(|it| it.downcast_ref::<CelList>());
                if let Some(kinds) =
                    list.and_then(|list| list.iter().map(|it| Kinds::of(&**it)).reduce(Kinds::or))
                {
                    return never_equal(one.kinds, kinds);
                }
            }
            (INDEX | OPT_INDEX | OPT_SELECT, [holder, _]) => {
                let can_hold = holder.kinds.meets(Kinds::LIST.or(Kinds::MAP).or(Kinds::OPTIONAL));
                return can_hold
                    .then_some(if name == INDEX { Kinds::ANY } else { Kinds::OPTIONAL })
                    .ok_or_else(misfit);
            }
            _ if parts.len() > MAX_OPERANDS => return Err(misfit()),
            _ => {}
        }
        let ends_in_constant = parts.last().is_some_and(|it| it.constant.is_some());
        match callee.try_on(parts) {
            Trial::NoOverload => Err(misfit()),
            Trial::Failed(ExecutionError::UndeclaredReference(_)) => {
                Err(self.mistake(id, unknown(name, callee, parts)))
            }
            // No record would mend a time zone or a divisor.
            Trial::Failed(error)
                if ends_in_constant && (name.starts_with("get") || [DIVIDE, MODULO].contains(&name)) =>
            {
                Err(self.mistake(id, describe(&error)))
            }
            Trial::Gives(kinds) if !OPEN_ENDED.contains(&name) => Ok(kinds),
            _ => Ok(Kinds::ANY),
        }
    }
}

fn unknown(name: &str, callee: &Callee, parts: &[Part]) -> String {
    let other_way = Callee { name: name.into(), is_member: !callee.is_member, wrapped: None };
    let is_known = !matches!(other_way.try_on(parts), Trial::Failed(ExecutionError::UndeclaredReference(_)));
    let lower = name.to_lowercase();
    let mend = match lower.as_str() {
        _ if is_known && callee.is_member => format!("; write it as {name}(x)"),
        _ if is_known => format!("; write it as x.{name}(…)"),
        "now" | "rand" | "random" | "uuid" => {
            "; an expression has no clock and no chance, since a record may be read again".into()
        }
        "len" | "length" | "count" => "; did you mean `size`?".into(),
        _ if lower.contains("lower") => "; did you mean `lowerAscii`?".into(),
        _ if lower.contains("upper") => "; did you mean `upperAscii`?".into(),
        _ => nearest(name, COMMON)
            .filter(|near| *near != name)
            .map(|near| format!("; did you mean `{near}`?"))
            .unwrap_or_default(),
    };
    format!("there is no function `{name}` that takes these operands{mend}")
}
