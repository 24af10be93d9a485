//! What a key or a header seems to be, where its bytes would make a poor group.

use super::expression::is_amqp_text;
use super::{DlqCause, Refusal, framing, spelling};
use crate::config::{KeyPath, KeyWindow, Root};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shape {
    Integer,
    Windowed(KeyWindow),
    /// With a schema's ID before it.
    Framed,
    ConnectEnvelope,
    JsonString,
    Amqp,
}

/// Milliseconds since 1970, of the years 2004 to 2109.
fn is_time(bytes: &[u8]) -> bool {
    matches!(bytes, [0, 0, 1..=3, _, _, _, _, _])
}

impl Shape {
    pub fn of(bytes: &[u8]) -> Option<Self> {
        let is_text = std::str::from_utf8(bytes).is_ok_and(|text| !text.contains(char::is_control));
        let before =
            |end: usize| bytes.len().checked_sub(end + 8).filter(|at| *at > 0).map(|at| &bytes[at..at + 8]);
        Some(match bytes {
            [b'"', .., b'"'] if serde_json::from_slice::<String>(bytes).is_ok() => Self::JsonString,
            _ if bytes.starts_with(br#"{"schema":"#) => Self::ConnectEnvelope,
            _ if is_text => return None,
            _ if is_amqp_text(bytes) => Self::Amqp,
            _ if spelling::integer(bytes).is_some() && (bytes.len() > 2 || bytes[0] < 0x20) => Self::Integer,
            // A session's end stands before its start.
            _ if before(0).is_some_and(is_time) => {
                match before(8).filter(|end| is_time(end) && Some(*end) >= before(0)) {
                    Some(_) => Self::Windowed(KeyWindow::Session),
                    None => Self::Windowed(KeyWindow::Time),
                }
            }
            [0, 0, 0..16, _, _, _, ..] | [0xc3, 1, _, _, _, _, _, _, _, _, _, ..] => Self::Framed,
            _ if framing::is_glues(bytes) && bytes[8] >> 4 == 4 => Self::Framed,
            _ => return None,
        })
    }

    /// For bytes that a path makes a part of a group or an item's key, as they are. It follows the path's name.
    pub fn warning(self, path: &KeyPath, bytes: &[u8]) -> Option<String> {
        let framed = "begins with a schema ID, so one key under two schema IDs gives two groups or items; set `key_format` to the key's format, and use a field such as `key.id`";
        let through =
            |function| format!("give `{function}({})` a name under `let`, and use that", header_in_cel(path));
        Some(match (self, &path.root) {
            (Self::Framed, Root::Key) => framed.into(),
            (Self::Integer, Root::Key) if framing::has_id(bytes) && !bytes.starts_with(&[0; 5]) && !is_time(bytes) => {
                format!("{}; or it {framed}", integer(bytes, "key_format"))
            }
            (Self::Integer, Root::Key) => integer(bytes, "key_format"),
            (Self::Windowed(window), Root::Key) => windowed(window),
            (Self::ConnectEnvelope, Root::Key) => {
                "has Kafka Connect's envelope, so one key under two schemas gives two groups or items; use `key.payload` or a field of it".into()
            }
            (Self::JsonString, Root::Key) => "is a JSON string, whose quotes are kept; set `key_format: json`".into(),
            (Self::JsonString, _) => format!("is a JSON string, whose quotes are kept; {}", through("json")),
            (Self::Integer, _) => format!("looks like a binary integer; {}", through("bigEndian")),
            (Self::Amqp, _) => format!("is a string of AMQP, as Event Hubs writes it; {}", through("amqp")),
            _ => return None,
        })
    }
}

fn header_in_cel(path: &KeyPath) -> String {
    match &path.root {
        Root::Header(name) if !name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') => {
            format!("header['{name}']")
        }
        _ => path.to_string(),
    }
}

pub fn integer(bytes: &[u8], format_key: &str) -> String {
    let number = spelling::integer(bytes).unwrap_or_default();
    format!(
        "has {} bytes that look like the integer {number}, as Kafka's serializers write one; set `{format_key}: integer`",
        bytes.len()
    )
}

pub fn windowed(window: KeyWindow) -> String {
    let name = window.name();
    format!(
        "ends in a suffix of {} bytes that looks like a Kafka Streams window; set `key_window: {name}` to leave it out",
        window.bytes()
    )
}

/// To cut a key that has no window would give two keys one group.
#[inline]
pub fn without_window(key: &[u8], window_bytes: usize) -> Result<&[u8], Refusal> {
    let parts = key.len().checked_sub(window_bytes).map(|length| key.split_at(length));
    let parts = parts.filter(|(_, window)| window.chunks(8).all(|time| time.starts_with(&[0, 0])));
    parts.map(|(key, _)| key).ok_or_else(|| {
        DlqCause::BadKey.because("the key does not end in the window that `key_window` leaves out")
    })
}
