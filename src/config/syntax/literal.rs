//! A value that a rule lists.

use serde::{Deserialize, Serialize};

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
