//! Keeps secrets out of errors, where they were pasted into a place that is quoted.

use std::sync::LazyLock;

use regex_lite::Regex;

use super::yaml::{Node, NodeKind};
use crate::config::ConfigError;

/// Such a key is not named, since it may be the rest of a password.
pub const KEY_WITHOUT_VALUE: &str =
    "a key has no value; write `name: value`, and quote a value that has a comma";

/// Cuts the text where a setting that holds a secret is given its value, or a URL its user.
pub fn masked(text: &str) -> String {
    static START: LazyLock<Regex> = LazyLock::new(|| {
        let setting =
            r"(password|passwd|secret|token|jaas|api.?key|user\.info|ssl\.key|bearer\.config)[\w.]*";
        Regex::new(&format!(r"(?i)({setting}(\s*=|:[^\s/]))|://[^\s/]*@|-----BEGIN"))
            .expect("a valid pattern")
    });
    let Some(found) = START.find(text) else { return text.into() };
    let name = found.as_str().split(['=', ':']).next().unwrap_or_default();
    format!("{}{name}[the rest may be a secret]", &text[..found.start()])
}

/// A line of a Java properties file becomes a key, which later errors would print as their path.
pub fn refuse_pasted_properties(root: &Node) -> Result<(), ConfigError> {
    let Some(Node { kind: NodeKind::Map(entries), .. }) = root.get(&["kafka", "properties"]) else {
        return Ok(());
    };
    for entry in entries {
        if let Some(end) = entry.key.find(|c: char| !c.is_ascii_alphanumeric() && !"._-".contains(c)) {
            let name = &entry.key[..end];
            let why = format!("kafka.properties: write each as `name: value`, and so `{name}: …`");
            return Err(ConfigError::at(entry.line, why));
        } else if matches!(entry.value.kind, NodeKind::Null) {
            return Err(ConfigError::at(entry.line, format!("kafka.properties: {KEY_WITHOUT_VALUE}")));
        }
    }
    Ok(())
}
