//! Splits a .proto file into its words, strings and marks.

use std::ops::Range;

/// Where each is. Comments and white space are left out.
pub fn of(text: &str) -> Vec<Range<usize>> {
    let bytes = text.as_bytes();
    let is_in_word = |byte: &u8| byte.is_ascii_alphanumeric() || b"_.".contains(byte) || !byte.is_ascii();
    let past = |from: usize, end: &str| text[from..].find(end).map_or(text.len(), |at| from + at + end.len());
    let (mut tokens, mut at) = (Vec::new(), 0);
    while at < bytes.len() {
        let start = at;
        match &bytes[at..] {
            [b'/', b'/', ..] | [b'#', ..] => at = past(at, "\n"),
            [b'/', b'*', ..] => at = past(at + 2, "*/"),
            [byte, ..] if byte.is_ascii_whitespace() => at += 1,
            [quote @ (b'"' | b'\''), ..] => {
                at += 1;
                while bytes.get(at).is_some_and(|byte| byte != quote && *byte != b'\n') {
                    at += if bytes[at] == b'\\' { 2 } else { 1 };
                }
                at = bytes.len().min(at + 1);
                tokens.push(start..at);
            }
            rest => {
                at += rest.iter().take_while(|byte| is_in_word(byte)).count().max(1);
                tokens.push(start..at);
            }
        }
    }
    tokens
}
