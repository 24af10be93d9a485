//! The functions that expressions can call. Those whose names begin with `@` cannot be written: the compiler puts them in.

use std::any::Any;
use std::borrow::Cow;
use std::sync::{Arc, LazyLock};

use cel::common::ast::{CallExpr, Expr, operators};
use cel::common::functions::Function;
use cel::common::types::*;
use cel::common::value::{CowVal, StaticVal, Val};
use cel::{Context, Env, ExecutionError, IdedExpr, extensions};
use regex_lite::{Regex, RegexBuilder};
use sha2::{Digest, Sha256};

use super::cost::{SORT_BY_KEYS, charge, charge_amplifier, charge_bytes, charge_value};
use super::message::entries;
use super::{Value, encodings, values};
use crate::record::{json, miss, spelling};

pub const CHARGE: &str = "@charge";
pub const CHARGE_TEXT: &str = "@charge_text";
pub const RANGE: &str = "@range";
pub const HAS: &str = "@has";
pub const MATCHES: &str = "@matches";
/// These take the name of the library's function or operator first.
pub const CONVERSION: &str = "@conversion";
pub const AMPLIFIER: &str = "@amplifier";
pub const ARITHMETIC: &str = "@arithmetic";

pub const NAMESPACES: [&str; 5] = ["base64", "lists", "math", "optional", "strings"];

type Operands<'b, 'v> = Vec<CowVal<'b, 'v>>;
type Outcome<'b, 'v> = Result<CowVal<'b, 'v>, ExecutionError>;

pub static ENV: LazyLock<Arc<Env>> = LazyLock::new(|| {
    let mut env = Env::stdlib();
    for extension in [extensions::strings, extensions::lists, extensions::math, extensions::encoders] {
        env.add_extension(extension).expect("the library's extensions go together");
    }
    let mut add = |name: &str, types: Vec<Type>, function: Function| {
        let id = format!("weir {name} {:?}", types.iter().map(Type::name).collect::<Vec<_>>());
        env.add_overload(name, &id, types, function).expect("each overload is added once");
    };
    let any = |count| (0..count).map(|_| DYN_TYPE).collect();
    add(CHARGE, any(1), |mut all| charge_value(&*all[0]).map(|()| all.remove(0)));
    add(CHARGE_TEXT, any(1), |mut all| charge_bytes(bytes_of(&*all[0]).len()).map(|()| all.remove(0)));
    add(RANGE, any(2), range);
    add(HAS, any(2), has);
    add(MATCHES, any(2), matches);
    (1..=2).for_each(|count| add(CONVERSION, any(count), conversion));
    add(ARITHMETIC, any(3), arithmetic);
    (2..=5).for_each(|count| add(AMPLIFIER, any(count), amplifier));
    for text in [|| STRING_TYPE, || BYTES_TYPE] {
        add("sha256", vec![text()], |all| {
            Ok(CowVal::Owned(values::text(crate::wire::hex(&Sha256::digest(bytes_of(&*all[0]))))))
        });
        add("json", vec![text()], parse_json);
        add("amqp", vec![text()], |all| {
            decode(&*all[0], "amqp", "no string, number or other simple value of AMQP", encodings::amqp)
        });
        add("bigEndian", vec![text()], |all| {
            decode(&*all[0], "bigEndian", "no integer of 2, 4 or 8 bytes", encodings::integer)
        });
    }
    // Whether a JSON number is whole is up to the record.
    for name in ["math.ceil", "math.floor", "math.round", "math.trunc"] {
        add(name, vec![INT_TYPE], |all| {
            Ok(CowVal::owned(CelDouble::from(double_of(&*all[0]).unwrap_or_default())))
        });
    }
    Arc::new(env)
});

pub fn node(expr: Expr) -> IdedExpr {
    IdedExpr { id: 0, expr }
}

/// Calls a function or an operator. With `is_member`, the first operand is its target.
pub fn apply<'v>(
    name: &str,
    is_member: bool,
    operands: Vec<Box<dyn Val + 'v>>,
) -> Result<Box<dyn Val + 'v>, ExecutionError> {
    let (mut context, mut args) = (Context::with_env(ENV.clone()), Vec::new());
    for (index, operand) in operands.into_iter().enumerate() {
        context.add_variable_as_val(format!("@{index}"), operand);
        args.push(node(Expr::Ident(format!("@{index}"))));
    }
    let target = (is_member && !args.is_empty()).then(|| args.remove(0).into());
    let call = node(Expr::Call(CallExpr { func_name: name.into(), target, args }));
    cel::Value::resolve_val(&call, &context).map(CowVal::into_owned)
}

fn text_of(value: &dyn Val) -> Option<&str> {
    value.downcast_ref::<CelString>().map(CelString::inner)
}

fn bytes_of(value: &dyn Val) -> &[u8] {
    text_of(value)
        .map(str::as_bytes)
        .or_else(|| value.downcast_ref::<CelBytes>().map(CelBytes::inner))
        .unwrap_or_default()
}

fn double_of(value: &dyn Val) -> Option<f64> {
    let whole = || {
        value
            .downcast_ref::<CelInt>()
            .map(|it| **it as f64)
            .or_else(|| value.downcast_ref::<CelUInt>().map(|it| **it as f64))
    };
    value.downcast_ref::<CelDouble>().map(|it| **it).or_else(whole)
}

fn no_overload(name: &str, operands: &[CowVal]) -> ExecutionError {
    ExecutionError::no_such_overload(name, operands.iter().map(|it| it.get_type().name().into()).collect())
}

/// What a loop goes over, and the steps of its body. All turns are paid for at once.
fn range<'b, 'v>(mut all: Operands<'b, 'v>) -> Outcome<'b, 'v> {
    let length = all[0].as_sizer().map_or(0, |it| *it.size() as usize);
    charge(length.saturating_mul(double_of(&*all[1]).unwrap_or_default() as usize))?;
    charge_value(&*all[0])?;
    let Some(map) = entries(&*all[0]) else { return Ok(all.remove(0)) };
    let keys = values::sorted(map).into_iter().map(|(key, _)| values::detached(key.inner()));
    Ok(CowVal::owned(CelList::from(keys.collect::<Vec<_>>())))
}

fn has<'b, 'v>(all: Operands<'b, 'v>) -> Outcome<'b, 'v> {
    let holder = all[0].downcast_ref::<CelOptional>().map_or(Some(&*all[0]), CelOptional::inner);
    let map = holder.filter(|it| entries(*it).is_some()).and_then(|it| it.as_container());
    Ok(CowVal::owned(CelBool::from(map.map_or(Ok(false), |map| map.contains(&*all[1]))?)))
}

/// Where the library's would lose digits, keep a time's zone, or drop the end of a text.
fn conversion<'b, 'v>(mut all: Operands<'b, 'v>) -> Outcome<'b, 'v> {
    static DURATION: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"^[-+]?(0|((\d+\.?\d*|\.\d+)(h|m|s|ms|us|µs|ns))+)$").expect("a valid pattern")
    });
    let name = all.remove(0);
    let name = text_of(&*name).unwrap_or_default();
    let convert = ENV.find_overload(name, &all).ok_or_else(|| no_overload(name, &all))?;
    if let ("string", Some(number)) = (name, all[0].downcast_ref::<CelDouble>())
        && let Some(digits) = values::exact_digits(**number)?
    {
        return Ok(CowVal::Owned(values::text(digits)));
    } else if name == "duration"
        && text_of(&*all[0]).is_some_and(|text| text.len() > 100 || !DURATION.is_match(text))
    {
        return Err(ExecutionError::function_error(
            name,
            "expected a text such as 1h30m, in h, m, s, ms, us and ns",
        ));
    }
    let converted = convert(all)?;
    let in_utc = converted.downcast_ref::<CelTimestamp>().map(|time| time.inner().to_utc().fixed_offset());
    Ok(in_utc.map_or(converted, |time| CowVal::owned(CelTimestamp::from(time))))
}

/// The library sorts only by keys of one type, and JSON has both 2 and 2.5.
fn with_sort_keys<'b, 'v>(mut all: Operands<'b, 'v>) -> Operands<'b, 'v> {
    let keys = all.last().and_then(|it| it.downcast_ref::<CelList>());
    let keys = keys.filter(|keys| keys.iter().any(|it| it.downcast_ref::<CelDouble>().is_some()));
    let double = |key: &dyn Val| Some(Box::new(CelDouble::from(double_of(key)?)) as Value);
    if let Some(doubles) =
        keys.and_then(|keys| keys.iter().map(|it| double(&**it)).collect::<Option<Vec<_>>>())
    {
        all.truncate(1);
        all.push(CowVal::owned(CelList::from(doubles)));
    }
    all
}

fn amplifier<'b, 'v>(mut all: Operands<'b, 'v>) -> Outcome<'b, 'v> {
    let name = all.remove(0);
    let mut name = text_of(&*name).unwrap_or_default();
    charge_amplifier(name, &all)?;
    if (name, all.len()) == ("sort", 1) || name == SORT_BY_KEYS {
        all = with_sort_keys(all);
        name = if all.len() == 2 { SORT_BY_KEYS } else { name };
    }
    apply(name, !name.contains('.'), all.into_iter().map(CowVal::into_owned).collect()).map(CowVal::Owned)
}

/// CEL refuses `20 * 1.5`, and JSON does not say whether a price is 20 or 20.0.
fn arithmetic<'b, 'v>(mut all: Operands<'b, 'v>) -> Outcome<'b, 'v> {
    let name = all.remove(0);
    let name = text_of(&*name).unwrap_or_default();
    if let (Some(left), Some(right)) = (double_of(&*all[0]), double_of(&*all[1]))
        && all[0].get_type() != all[1].get_type()
    {
        let is_whole = all.iter().all(|it| it.downcast_ref::<CelDouble>().is_none());
        for (operand, near) in all.iter_mut().zip([left, right]) {
            match operand.downcast_ref::<CelInt>() {
                _ if !is_whole => *operand = CowVal::owned(CelDouble::from(near)),
                Some(signed) if **signed >= 0 => *operand = CowVal::owned(CelUInt::from(**signed as u64)),
                _ => {}
            }
        }
    }
    let (left, right) = (&*all[0], &*all[1]);
    let outcome = match name {
        operators::ADD => left.as_adder().map(|it| it.add(right)),
        operators::SUBSTRACT => left.as_subtractor().map(|it| it.sub(right)),
        operators::MULTIPLY => left.as_multiplier().map(|it| it.mul(right)),
        operators::DIVIDE => left.as_divider().map(|it| it.div(right)),
        _ => left.as_modder().map(|it| it.modulo(right)),
    };
    match outcome {
        None
        | Some(Err(ExecutionError::UnsupportedBinaryOperator(..) | ExecutionError::UnexpectedType { .. })) => {
            Err(no_overload(name, &all))
        }
        // The library would take a map's keys, in any order.
        _ if entries(right).is_some() => Err(no_overload(name, &all)),
        Some(outcome) => outcome.map(|it| CowVal::Owned(it.into_owned())),
    }
}

/// The text of an operand of `json`, once it is known to be JSON.
pub fn json_text(operand: &dyn Val) -> Result<&str, ExecutionError> {
    let refuse = |why| ExecutionError::function_error("json", format!("its text {why}"));
    if text_of(operand).is_none() && operand.downcast_ref::<CelBytes>().is_none() {
        return Err(no_overload("json", &[CowVal::Borrowed(operand)]));
    }
    let text = std::str::from_utf8(bytes_of(operand)).map_err(|_| refuse("is not UTF-8".into()))?;
    let text = text.trim_start_matches('\u{feff}');
    json::Finder::default().scan(text).map_err(|error| refuse(miss::not_json(text, &error)))?;
    Ok(text)
}

fn parse_json<'b, 'v>(all: Operands<'b, 'v>) -> Outcome<'b, 'v> {
    Ok(CowVal::Owned(values::from_json(json_text(&*all[0])?, |_| false)?))
}

/// A binary header or key comes as `hex:` and its bytes.
fn decode<'b, 'v>(
    operand: &dyn Val,
    name: &str,
    what: &str,
    read: fn(&[u8]) -> Option<Value>,
) -> Outcome<'b, 'v> {
    let bytes =
        text_of(operand).and_then(spelling::bytes_of).map_or(Cow::Borrowed(bytes_of(operand)), Cow::Owned);
    let value =
        read(&bytes).ok_or_else(|| ExecutionError::function_error(name, format!("its operand is {what}")))?;
    Ok(CowVal::Owned(value))
}

#[derive(Clone, Debug)]
pub struct Pattern {
    regex: Arc<Regex>,
    /// Matching takes time in proportion to this, for each byte.
    size: usize,
}

impl Pattern {
    pub fn new(written: &str) -> Result<Self, ExecutionError> {
        let mut last = String::new();
        for size in (8..=18).map(|power| 1 << power) {
            charge(size / 16 + written.len())?;
            match RegexBuilder::new(written).size_limit(size).build() {
                Ok(regex) => return Ok(Self { regex: regex.into(), size }),
                Err(error) => last = error.to_string(),
            }
        }
        Err(ExecutionError::function_error("matches", format!("its pattern cannot be used: {last}")))
    }
}

static PATTERN_TYPE: Type = Type::new_unspecified_type("pattern");

impl StaticVal for Pattern {}

impl Val for Pattern {
    fn get_type(&self) -> &Type {
        &PATTERN_TYPE
    }

    fn cel_type() -> &'static Type {
        &PATTERN_TYPE
    }

    fn clone_as_boxed<'v>(&self) -> Box<dyn Val + 'v> {
        Box::new(self.clone())
    }

    fn as_any(&self) -> Option<&dyn Any> {
        Some(self)
    }
}

fn matches<'b, 'v>(all: Operands<'b, 'v>) -> Outcome<'b, 'v> {
    let pattern = text_of(&*all[1]).map(Pattern::new).transpose()?;
    let pattern = pattern.as_ref().or(all[1].downcast_ref());
    let (text, pattern) = text_of(&*all[0]).zip(pattern).ok_or_else(|| no_overload("matches", &all))?;
    charge(text.len().saturating_mul(pattern.size) / 1024)?;
    Ok(CowVal::owned(CelBool::from(pattern.regex.is_match(text))))
}
