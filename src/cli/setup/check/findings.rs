//! What the checks have found.

use std::fmt::Display;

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
    pub fn add(&mut self, level: Level, message: impl Display, mend: &str) {
        let mend = (!mend.is_empty()).then(|| mend.into());
        self.0.push(Finding { level, message: format!("{message:#}"), mend });
    }

    pub fn problem(&mut self, message: impl Display, mend: &str) {
        self.add(Level::Problem, message, mend);
    }

    pub fn warn(&mut self, message: impl Display, mend: &str) {
        self.add(Level::Warning, message, mend);
    }

    pub fn ok(&mut self, message: impl Display) {
        self.add(Level::Ok, message, "");
    }

    pub fn warn_if(&mut self, holds: bool, message: impl Display, mend: &str) {
        if holds {
            self.warn(message, mend);
        }
    }

    pub fn require<T>(&mut self, result: Result<T, impl Display>, mend: &str) -> Option<T> {
        result.map_err(|error| self.problem(error, mend)).ok()
    }

    pub fn problems(&self) -> impl Iterator<Item = &Finding> {
        self.0.iter().filter(|finding| finding.level == Level::Problem)
    }
}
