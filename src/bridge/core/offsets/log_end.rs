//! What a partition's leaders have said of its end.
//!
//! A leader that was frozen or cut off answers with an old end until it learns that it was replaced. So only a run
//! of answers proves that a log is no longer than they say.

use std::time::{Duration, Instant};

const ANSWERS: u32 = 3;
const SPAN: Duration = Duration::from_secs(3);

#[derive(Clone, Copy)]
struct AnswerStreak {
    began: Instant,
    answers: u32,
}

impl AnswerStreak {
    /// Adds an answer, and returns whether the run is now proof.
    fn extend(run: &mut Option<Self>, now: Instant) -> bool {
        let run = run.get_or_insert(Self { began: now, answers: 0 });
        run.answers = run.answers.saturating_add(1);
        run.answers >= ANSWERS && now - run.began >= SPAN
    }
}

#[derive(Debug, PartialEq)]
pub enum Verdict {
    Whole,
    Doubtful,
    CutShort,
}

#[derive(Default)]
pub struct LogEnd {
    pub latest: i64,
    highest: i64,
    all: Option<AnswerStreak>,
    is_proven: bool,
    short: Option<AnswerStreak>,
}

impl LogEnd {
    /// `reached` is an offset that the log is known to have had.
    pub fn hear(&mut self, end: i64, reached: i64, now: Instant) -> Verdict {
        self.latest = end;
        self.highest = self.highest.max(end);
        self.is_proven = AnswerStreak::extend(&mut self.all, now);
        if end >= reached {
            self.short = None;
            Verdict::Whole
        } else if AnswerStreak::extend(&mut self.short, now) {
            Verdict::CutShort
        } else {
            Verdict::Doubtful
        }
    }

    /// An offset that no earlier owner can have read, once there are answers enough.
    pub fn proven(&self) -> Option<i64> {
        self.is_proven.then_some(self.highest)
    }

    pub fn wants_second_opinion(&self) -> bool {
        self.short.is_some() || !self.is_proven
    }
}

#[cfg(test)]
mod tests {
    use super::Verdict::*;
    use super::*;

    #[test]
    fn only_an_unbroken_run_of_low_answers_is_a_shorter_log() {
        let (mut end, began) = (LogEnd::default(), Instant::now());
        let answers = [(0, 5), (1, 5), (2, 5), (4, 50), (6, 5), (20, 5), (22, 5)];
        let heard = answers.map(|(seconds, answer)| {
            (end.hear(answer, 40, began + Duration::from_secs(seconds)), end.proven())
        });
        let expected = [Doubtful, Doubtful, Doubtful, Whole, Doubtful, Doubtful, CutShort];
        assert!(heard.iter().map(|(verdict, _)| verdict).eq(&expected), "{heard:?}");
        assert_eq!([heard[2].1, heard[6].1], [None, Some(50)]);
    }
}
