//! Validates JSON and finds chosen paths in one pass, without building a tree.

use std::borrow::Cow;
use std::ops::Range;

use crate::config::PathStep;

pub const MAX_DEPTH: usize = 100;
/// Binary formats stop here, however much their bytes claim.
pub const MAX_JSON_BYTES: usize = 40 << 20;

/// Identifies a path given to [`Finder::want`].
pub type PathId = usize;
pub const ROOT: PathId = 0;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum JsonError {
    #[error("expected {expected} at byte {at}")]
    Syntax { at: usize, expected: &'static str },
    #[error("nested deeper than {MAX_DEPTH} levels")]
    TooDeep,
    #[error("the escape at byte {0} is half of a surrogate pair, which is not valid Unicode")]
    LoneSurrogate(usize),
}

/// The wanted paths as a tree, and where each was in the last document.
pub struct Finder {
    children: Vec<Vec<(PathStep, PathId)>>,
    found: Vec<Option<Range<usize>>>,
}

impl Default for Finder {
    fn default() -> Self {
        Self { children: vec![Vec::new()], found: vec![None] }
    }
}

impl Finder {
    pub fn want(&mut self, steps: &[PathStep]) -> PathId {
        steps.iter().fold(ROOT, |parent, step| {
            if let Some((_, id)) = self.children[parent].iter().find(|(known, _)| known == step) {
                return *id;
            }
            let id = self.children.len();
            self.children[parent].push((step.clone(), id));
            self.children.push(Vec::new());
            self.found.push(None);
            id
        })
    }

    pub fn forget(&mut self) {
        self.found.fill(None);
    }

    /// Returns whether the document has line breaks inside it.
    pub fn scan(&mut self, json: &str) -> Result<bool, JsonError> {
        self.forget();
        let mut scan = JsonScan { json, bytes: json.as_bytes(), finder: self, pretty: false };
        let start = scan.space(0);
        scan.pretty = false;
        let end = scan.value(start, Some(ROOT), 0)?;
        let pretty = scan.pretty;
        match scan.space(end) {
            at if at == json.len() => Ok(pretty),
            at => Err(JsonError::Syntax { at, expected: "the end of the record" }),
        }
    }

    /// The JSON text at a path of the document that was last scanned.
    pub fn get<'a>(&self, json: &'a str, path: PathId) -> Option<&'a str> {
        json.get(self.found[path].clone()?)
    }

    /// For a wanted path that was not found: looks into the string where it ended, as JSON.
    pub fn get_in_string(&self, json: &str, steps: &[PathStep]) -> Option<String> {
        let mut path = ROOT;
        for (depth, step) in steps.iter().enumerate() {
            let token = self.get(json, path)?;
            if token.starts_with('"') {
                return find(&unquote(token), &steps[depth..], depth > 0);
            }
            path = self.children[path].iter().find(|(known, _)| known == step)?.1;
        }
        None
    }
}

/// The JSON at one path, without white space. `opens_strings` lets the path go on into a string that holds JSON.
pub fn find(json: &str, steps: &[PathStep], opens_strings: bool) -> Option<String> {
    let mut finder = Finder::default();
    let path = finder.want(steps);
    finder.scan(json).ok()?;
    let Some(token) = finder.get(json, path) else {
        return if opens_strings { finder.get_in_string(json, steps) } else { None };
    };
    Some(compact(token.as_bytes()))
}

pub fn compact(json: &[u8]) -> String {
    let mut compact = Vec::new();
    write_compact(&mut compact, json);
    String::from_utf8(compact).unwrap_or_default()
}

struct JsonScan<'a> {
    json: &'a str,
    bytes: &'a [u8],
    finder: &'a mut Finder,
    pretty: bool,
}

/// Each method takes the position to read at, and returns the one after what it read.
impl JsonScan<'_> {
    #[inline(always)]
    fn byte(&self, at: usize) -> u8 {
        self.bytes.get(at).copied().unwrap_or(0)
    }

    #[inline(always)]
    fn space(&mut self, mut at: usize) -> usize {
        loop {
            match self.byte(at) {
                b'!'.. => return at,
                b' ' | b'\t' => {}
                b'\n' | b'\r' => self.pretty = true,
                _ => return at,
            }
            at += 1;
        }
    }

    #[inline(always)]
    fn value(&mut self, at: usize, path: Option<PathId>, depth: usize) -> Result<usize, JsonError> {
        let end = match self.byte(at) {
            b'"' => self.string(at)?.0,
            b'-' | b'0'..=b'9' => self.number(at)?,
            b'{' | b'[' if depth == MAX_DEPTH => return Err(JsonError::TooDeep),
            b'{' => self.object(at, path, depth + 1)?,
            b'[' => self.array(at, path, depth + 1)?,
            _ => {
                let word = ["true", "false", "null"]
                    .into_iter()
                    .find(|word| self.bytes[at..].starts_with(word.as_bytes()));
                at + word.ok_or(JsonError::Syntax { at, expected: "a value" })?.len()
            }
        };
        if let Some(path) = path {
            self.finder.found[path] = Some(at..end);
        }
        Ok(end)
    }

    fn object(&mut self, at: usize, path: Option<PathId>, depth: usize) -> Result<usize, JsonError> {
        let mut at = self.space(at + 1);
        if self.byte(at) == b'}' {
            return Ok(at + 1);
        }
        loop {
            if self.byte(at) != b'"' {
                return Err(JsonError::Syntax { at, expected: "a quoted name" });
            }
            let (end, escaped) = self.string(at)?;
            let child = path.and_then(|path| self.field(path, at..end, escaped));
            at = self.space(end);
            if self.byte(at) != b':' {
                return Err(JsonError::Syntax { at, expected: "`:`" });
            }
            at = self.space(at + 1);
            at = self.value(at, child, depth)?;
            at = self.space(at);
            match self.byte(at) {
                b',' => at = self.space(at + 1),
                b'}' => return Ok(at + 1),
                _ => return Err(JsonError::Syntax { at, expected: "`,` or `}`" }),
            }
        }
    }

    #[inline(always)]
    fn field(&mut self, parent: PathId, quoted: Range<usize>, escaped: bool) -> Option<PathId> {
        let unescaped;
        let name = if escaped {
            unescaped = unquote(&self.json[quoted]);
            unescaped.as_bytes()
        } else {
            &self.bytes[quoted.start + 1..quoted.end - 1]
        };
        let wanted = |step: &PathStep| matches!(step, PathStep::Field(field) if field.as_bytes() == name);
        let child = self.finder.children[parent].iter().find(|(step, _)| wanted(step))?.1;
        // Of two fields with one name the last counts, as it will for the user's parser.
        if self.finder.found[child].is_some() {
            self.forget_below(child);
        }
        Some(child)
    }

    fn forget_below(&mut self, path: PathId) {
        self.finder.found[path] = None;
        for index in 0..self.finder.children[path].len() {
            self.forget_below(self.finder.children[path][index].1);
        }
    }

    fn array(&mut self, at: usize, path: Option<PathId>, depth: usize) -> Result<usize, JsonError> {
        let (mut at, mut index) = (self.space(at + 1), 0);
        if self.byte(at) == b']' {
            return Ok(at + 1);
        }
        loop {
            let children = path.map_or(&[][..], |path| &self.finder.children[path]);
            let child = children.iter().find(|(step, _)| *step == PathStep::Index(index)).map(|(_, id)| *id);
            at = self.value(at, child, depth)?;
            at = self.space(at);
            match self.byte(at) {
                b',' => at = self.space(at + 1),
                b']' => return Ok(at + 1),
                _ => return Err(JsonError::Syntax { at, expected: "`,` or `]`" }),
            }
            index += 1;
        }
    }

    /// Also says whether the string has escapes.
    #[inline(always)]
    fn string(&self, at: usize) -> Result<(usize, bool), JsonError> {
        let (mut at, mut escaped) = (at + 1, false);
        loop {
            at += plain_prefix(&self.bytes[at..]);
            match self.byte(at) {
                b'"' => return Ok((at + 1, escaped)),
                b'\\' => (at, escaped) = (self.escape(at)?, true),
                _ => return Err(JsonError::Syntax { at, expected: "the string's closing quote" }),
            }
        }
    }

    fn escape(&self, at: usize) -> Result<usize, JsonError> {
        let unit = |at: usize| {
            let digits = self.bytes.get(at..at + 6)?.strip_prefix(b"\\u")?;
            digits.iter().try_fold(0, |unit, digit| Some(unit * 16 + char::from(*digit).to_digit(16)?))
        };
        match (self.byte(at + 1), unit(at)) {
            (b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't', _) => Ok(at + 2),
            (_, Some(0xD800..=0xDBFF)) if matches!(unit(at + 6), Some(0xDC00..=0xDFFF)) => Ok(at + 12),
            (_, Some(0xD800..=0xDFFF)) => Err(JsonError::LoneSurrogate(at)),
            (_, Some(_)) => Ok(at + 6),
            (_, None) => Err(JsonError::Syntax { at, expected: "a valid escape" }),
        }
    }

    #[inline(always)]
    fn number(&self, mut at: usize) -> Result<usize, JsonError> {
        at += usize::from(self.byte(at) == b'-');
        at = if self.byte(at) == b'0' { at + 1 } else { self.digits(at)? };
        if self.byte(at) == b'.' {
            at = self.digits(at + 1)?;
        }
        if matches!(self.byte(at), b'e' | b'E') {
            at = self.digits(at + 1 + usize::from(matches!(self.byte(at + 1), b'+' | b'-')))?;
        }
        Ok(at)
    }

    #[inline(always)]
    fn digits(&self, start: usize) -> Result<usize, JsonError> {
        let mut at = start;
        while self.byte(at).is_ascii_digit() {
            at += 1;
        }
        if at > start { Ok(at) } else { Err(JsonError::Syntax { at, expected: "a digit" }) }
    }
}

/// How many bytes come before the first quote, backslash or control character. Reads eight at a time.
#[inline(always)]
fn plain_prefix(bytes: &[u8]) -> usize {
    const ONES: u64 = u64::MAX / 255;
    let below = |word: u64, limit: u8| word.wrapping_sub(ONES * u64::from(limit)) & !word;
    let (words, tail) = bytes.as_chunks::<8>();
    for (index, word) in words.iter().enumerate() {
        let word = u64::from_le_bytes(*word);
        let equal = |byte: u8| below(word ^ (ONES * u64::from(byte)), 1);
        let hits = (below(word, 0x20) | equal(b'"') | equal(b'\\')) & (ONES << 7);
        if hits != 0 {
            return index * 8 + hits.trailing_zeros() as usize / 8;
        }
    }
    words.len() * 8 + tail.iter().take_while(|byte| !matches!(byte, 0..0x20 | b'"' | b'\\')).count()
}

/// None where `part` is no slice of `whole`.
pub fn offset_in(whole: &str, part: &str) -> Option<usize> {
    part.as_ptr().addr().checked_sub(whole.as_ptr().addr()).filter(|at| *at < whole.len())
}

/// With its quotes, of the string that validated JSON begins with.
pub fn string_length(json: &str) -> usize {
    let (bytes, mut at) = (json.as_bytes(), 1);
    loop {
        at += plain_prefix(&bytes[at..]);
        if bytes[at] == b'"' {
            return at + 1;
        }
        at += 2;
    }
}

/// The text of a JSON string that has been validated.
pub fn unquote(quoted: &str) -> Cow<'_, str> {
    let inner = &quoted[1..quoted.len() - 1];
    if plain_prefix(inner.as_bytes()) == inner.len() {
        return inner.into();
    }
    serde_json::from_str::<String>(quoted).unwrap_or_default().into()
}

#[inline]
pub fn write_string(out: &mut Vec<u8>, text: &str) {
    if plain_prefix(text.as_bytes()) == text.len() {
        out.push(b'"');
        out.extend_from_slice(text.as_bytes());
        out.push(b'"');
    } else {
        out.extend(crate::wire::to_json(&text));
    }
}

#[inline]
pub fn write_integer(out: &mut Vec<u8>, number: i64) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

/// JSON has no number that is not finite, so those are text.
pub fn write_float<F: Copy + Into<f64> + serde::Serialize>(out: &mut Vec<u8>, number: F) {
    match number.into() {
        f64::INFINITY => write_string(out, "Infinity"),
        f64::NEG_INFINITY => write_string(out, "-Infinity"),
        wide if wide.is_nan() => write_string(out, "NaN"),
        _ => drop(serde_json::to_writer(out, &number)),
    }
}

/// Copies valid JSON without the white space between its tokens.
pub fn write_compact(out: &mut Vec<u8>, json: &[u8]) {
    let (mut in_string, mut escaped) = (false, false);
    for &byte in json {
        if in_string || !byte.is_ascii_whitespace() {
            out.push(byte);
        }
        in_string ^= byte == b'"' && !escaped;
        escaped = byte == b'\\' && !escaped;
    }
}
