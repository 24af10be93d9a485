//! The library's errors, in the words of the manual.

use cel::ExecutionError;

use super::cost::MAX_STEPS;

const MAX_CHARS: usize = 300;

pub fn too_costly() -> String {
    format!("the record's expressions need over {MAX_STEPS} steps")
}

/// As it is written: `>` for the library's `_>_`.
pub fn spoken(function: &str) -> String {
    match function {
        "_[_]" | "_[?_]" => "[…]".into(),
        "_._" | "_?._" => ".".into(),
        "_?_:_" => "? :".into(),
        name => name.trim_matches('_').replace('@', ""),
    }
}

pub fn cannot_take(function: &str, types: &[String]) -> String {
    let types = if types.is_empty() { "nothing".into() } else { types.join(" and ") };
    format!("`{}` cannot take {}", spoken(function), types.replace("null_type", "null"))
}

/// It prints no map, whose order would differ from run to run.
pub fn describe(error: &ExecutionError) -> String {
    use ExecutionError::*;
    let text = match error {
        NoSuchKey(name) => format!("there is no field {name:?}; test for it with `has()`"),
        NoSuchOverload(found) => cannot_take(found.function(), found.argument_types()),
        UnexpectedType { got, want } => {
            format!(
                "expected {}, found {}",
                want.replace("iterable", "a list or a map"),
                got.replace("null_type", "null")
            )
        }
        FunctionError { function, message } if function.is_empty() => message.clone(),
        FunctionError { function, message } => format!("`{function}` failed: {message}"),
        DivisionByZero(_) | RemainderByZero(_) => "it divides by zero".into(),
        Overflow(..) => "a number or a time is out of range".into(),
        IndexOutOfBounds(_) => "an index is out of range".into(),
        DuplicateKey(_) => "a map has one key twice".into(),
        UnsupportedKeyType(_) => "a map's key must be a string, a whole number or a bool".into(),
        InternalError(why) if why.is_empty() => too_costly(),
        InternalError(why) => why.clone(),
        _ => "an operand has a type that its operation cannot take".into(),
    };
    text.chars().take(MAX_CHARS).collect()
}
