//! A value that a rule lists.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::keys::KeyPath;

/// Each path with the values that match it.
pub type Conditions = BTreeMap<KeyPath, Vec<Literal>>;

#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(from = "(String, bool)", into = "String")]
pub struct Literal {
    pub text: String,
    /// `"1.0"` is not the text `1`, and `1.0` is.
    pub is_quoted: bool,
}

impl From<(String, bool)> for Literal {
    fn from((text, is_quoted): (String, bool)) -> Self {
        Self { text, is_quoted }
    }
}

impl From<Literal> for String {
    fn from(literal: Literal) -> Self {
        literal.text
    }
}
