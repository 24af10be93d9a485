//! From an expression's text to the library's tree.

use cel::common::ast::SourceInfo;
use cel::{IdedExpr, ParseError};

use super::functions::ENV;

/// The parser takes a frame of the stack for each operator of a chain.
const MAX_BYTES: usize = 16 << 10;
const MAX_OPERATORS: usize = 500;
const MAX_NESTING: u16 = 32;
/// CEL reserves the word `let`, so this stands in its place. It has the same length, which keeps positions right.
pub const LET: &str = "L3T";

/// What is wrong with an expression, whatever the record.
#[derive(Clone, Debug, PartialEq)]
pub struct Mistake {
    /// In bytes, from the start of the expression.
    pub at: usize,
    pub message: String,
}

pub fn parse(text: &str) -> Result<(IdedExpr, SourceInfo), Mistake> {
    let whole = |message: String| Mistake { at: 0, message };
    if text.trim().is_empty() {
        return Err(whole("expected an expression, found nothing".into()));
    } else if text.len() > MAX_BYTES {
        return Err(whole(format!("it is longer than {MAX_BYTES} bytes")));
    }
    let is_operator = |pair: &&[u8]| {
        matches!(
            pair,
            [_, b'+' | b'*' | b'/' | b'%' | b'<' | b'>' | b'=' | b'[' | b'-' | b'?']
                | [b'i', b'n']
                | [b'.', b'?'..=b'z']
        )
    };
    if outside_strings(text).windows(2).filter(is_operator).count() > MAX_OPERATORS {
        return Err(whole(format!("it has over {MAX_OPERATORS} operators; give its parts names with `let`")));
    }
    let mut patched = text.to_owned();
    let code = outside_strings(text);
    let is_word = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
    for (at, _) in text.match_indices("let").filter(|(at, _)| code[*at] == b'l') {
        let is_field = code[..at].trim_ascii_end().ends_with(b".") || code[..at].ends_with(b".?");
        if !is_field && !code[..at].last().is_some_and(is_word) && !code.get(at + 3).is_some_and(is_word) {
            patched.replace_range(at..at + 3, LET);
        }
    }
    let parse = || ENV.parser().max_recursion_depth(MAX_NESTING).parse_with_source_info(&patched);
    match std::panic::catch_unwind(parse) {
        Ok(Ok(parsed)) => Ok(parsed),
        Ok(Err(found)) => {
            Err(found.errors.first().map_or(whole("it is not CEL".into()), |it| explain(it, text)))
        }
        Err(_) => Err(whole("it is not CEL".into())),
    }
}

/// The text, with spaces in place of its strings and comments.
fn outside_strings(text: &str) -> Vec<u8> {
    let (bytes, mut code, mut at) = (text.as_bytes(), text.as_bytes().to_vec(), 0);
    while at < bytes.len() {
        let start = at;
        let (open, close): (usize, &[u8]) = match bytes[at..] {
            [b'/', b'/', ..] => (2, b"\n"),
            [b'"', b'"', b'"', ..] | [b'\'', b'\'', b'\'', ..] => (3, &bytes[at..at + 3]),
            [b'"' | b'\'', ..] => (1, &bytes[at..=at]),
            _ => {
                at += 1;
                continue;
            }
        };
        let has_escapes = close != b"\n" && !matches!(bytes[..at], [.., b'r' | b'R']);
        at += open;
        while at < bytes.len() && !bytes[at..].starts_with(close) {
            at += if has_escapes && bytes[at] == b'\\' { 2 } else { 1 };
        }
        at = (at + close.len()).min(bytes.len());
        code[start..at].fill(b' ');
    }
    code
}

fn explain(error: &ParseError, text: &str) -> Mistake {
    let (line, column) = (error.pos.0.max(1) as usize, error.pos.1.max(1) as usize);
    let start: usize = text.split_inclusive('\n').take(line - 1).map(str::len).sum();
    let at = text[start..].char_indices().nth(column - 1).map_or(text.trim_end().len(), |(at, _)| start + at);
    let rest = &text[at..];
    let word: String = rest.chars().take_while(|c| c.is_alphanumeric()).collect();
    let said = error.msg.replace(LET, "let");
    let message = match (rest.as_bytes(), word.to_lowercase().as_str()) {
        _ if said.to_lowercase().contains("recursion") => {
            format!(
                "it has over {MAX_NESTING} levels of brackets and chained operators; give its parts names with `let`"
            )
        }
        _ if !said.starts_with("Syntax error") => said,
        ([], _) => "the expression ends too early".into(),
        ([b'=', b'~', ..], _) | (_, "like") => "write a pattern as `text.matches('…')`".into(),
        ([b'=', ..], _) => "write a comparison as `==`, `<=` or `>=`".into(),
        ([b'>', ..], _) if text[..at].ends_with('<') => "write `!=` for `<>`".into(),
        ([b'&', ..], _) | (_, "and") => "write `&&` for \"and\"".into(),
        ([b'|', ..], _) | (_, "or") => "write `||` for \"or\"".into(),
        (_, "not") => "write `!(…)` for \"not\"".into(),
        ([b'"' | b'\'', ..], _) if said.contains("token recognition") => {
            "this string is never closed, or has an unknown escape; write a pattern as a raw string, r'…'"
                .into()
        }
        _ if text[..at].trim_end().ends_with("not") => "write `!(…)` for \"not\"".into(),
        _ => format!("unexpected `{}`", if word.is_empty() { rest.chars().take(1).collect() } else { word }),
    };
    Mistake { at, message }
}
