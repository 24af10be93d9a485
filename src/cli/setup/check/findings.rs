//! What the checks have found.

use serde::Serialize;

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    Ok,
    Warning,
    Problem,
}

#[derive(Serialize)]
pub struct Finding {
    pub level: Level,
    pub message: String,
    pub mend: Option<String>,
}

#[derive(Default)]
pub struct Findings(pub Vec<Finding>);

impl Findings {
    pub fn add(&mut self, level: Level, message: impl std::fmt::Display, mend: &str) {
        self.0.push(Finding {
            level,
            message: format!("{message:#}"),
            mend: (!mend.is_empty()).then(|| mend.into()),
        });
    }

    pub fn ok(&mut self, message: impl std::fmt::Display) {
        self.add(Level::Ok, message, "");
    }

    pub fn warn_if(&mut self, holds: bool, message: impl std::fmt::Display, mend: &str) {
        if holds {
            self.add(Level::Warning, message, mend);
        }
    }

    pub fn require<T>(&mut self, result: Result<T, impl std::fmt::Display>, mend: &str) -> Option<T> {
        result.map_err(|error| self.add(Level::Problem, error, mend)).ok()
    }

    pub fn problems(&self) -> impl Iterator<Item = &Finding> {
        self.0.iter().filter(|finding| finding.level == Level::Problem)
    }
}
