//! The errors that are found, each under its key.

use crate::config::{ConfigError, Size, Tls};

#[derive(Default)]
pub struct Findings {
    pub errors: Vec<ConfigError>,
    /// The keys above those being checked.
    scope: Vec<String>,
}

impl Findings {
    pub fn enter(&mut self, scope: &[&str]) {
        self.scope = scope.iter().map(|key| key.to_string()).collect();
    }

    pub fn require(&mut self, holds: bool, key: &str, message: impl Into<String>) {
        if !holds {
            let path =
                self.scope.iter().cloned().chain(key.split_terminator('/').map(String::from)).collect();
            self.errors.push(ConfigError { line: None, path, message: message.into() });
        }
    }

    pub fn size(&mut self, key: &str, size: Size, least: usize, most: usize) {
        let range = format!("expected {} to {}", String::from(Size(least)), String::from(Size(most)));
        self.require((least..=most).contains(&size.0), key, range);
    }

    pub fn kafka_name(&mut self, key: &str, name: &str) {
        let legal = name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
        let message =
            format!("`{name}` is not a Kafka name: expected 1 to 249 letters, digits, `.`, `_` or `-`");
        self.require(legal && (1..250).contains(&name.len()), key, message);
    }

    pub fn tls(&mut self, key: &str, tls: &Option<Tls>) {
        let paired = tls.as_ref().is_none_or(|tls| tls.cert_file.is_some() == tls.key_file.is_some());
        self.require(paired, key, "`cert_file` and `key_file` go together");
    }
}
