//! The types that a part of an expression can have. The library has no type checker, so an operation is tried on
//! a sample of each type that its operands can have.

use std::collections::HashMap;
use std::sync::LazyLock;

use cel::ExecutionError;
use cel::common::types::*;
use cel::common::value::Val;
use chrono::{DateTime, TimeDelta};

use super::{Value, values};

static SAMPLES: LazyLock<[Value; 13]> = LazyLock::new(|| {
    [
        Box::new(CelNull),
        Box::new(CelBool::from(true)),
        Box::new(CelInt::from(1)),
        Box::new(CelUInt::from(1)),
        Box::new(CelDouble::from(1.0)),
        values::text("1"),
        Box::new(CelList::from(Vec::new())),
        Box::new(CelMap::from(HashMap::new())),
        Box::new(CelBytes::from(b"1".to_vec())),
        Box::new(CelTimestamp::from(DateTime::UNIX_EPOCH.fixed_offset())),
        Box::new(CelDuration::from(TimeDelta::seconds(1))),
        Box::new(CelType::from(&INT_TYPE)),
        Box::new(CelOptional::none()),
    ]
});

/// A bit for each of the samples.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Kinds(u16);

impl Kinds {
    pub const NULL: Self = Self(1);
    pub const BOOL: Self = Self(1 << 1);
    /// The three kinds of number compare and mix freely.
    pub const NUMBER: Self = Self(0b111 << 2);
    pub const STRING: Self = Self(1 << 5);
    pub const LIST: Self = Self(1 << 6);
    pub const MAP: Self = Self(1 << 7);
    pub const JSON: Self = Self(0xff);
    pub const TIMESTAMP: Self = Self(1 << 9);
    pub const OPTIONAL: Self = Self(1 << 12);
    pub const ANY: Self = Self((1 << 13) - 1);

    pub fn of(value: &dyn Val) -> Self {
        let index = SAMPLES.iter().position(|it| it.get_type().kind() == value.get_type().kind());
        let one = index.map_or(Self::ANY, |index| Self(1 << index));
        if one.meets(Self::NUMBER) { one.or(Self::NUMBER) } else { one }
    }

    pub fn or(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub fn meets_but_for_null(self, other: Self) -> bool {
        self.meets(Self(other.0 & !Self::NULL.0))
    }

    pub fn samples(self) -> Vec<&'static (dyn Val + 'static)> {
        SAMPLES
            .iter()
            .enumerate()
            .filter(|(index, _)| self.meets(Self(1 << index)))
            .map(|(_, it)| &**it)
            .collect()
    }

    pub fn name(self) -> String {
        match self.samples()[..] {
            _ if self.or(Self::NULL) == Self::NUMBER.or(Self::NULL) && self != Self::NULL => {
                "a number".into()
            }
            _ if self == Self::NULL => "null".into(),
            _ if self == Self::JSON => "a field of the record".into(),
            [only] | [_, only] => {
                format!("a {}", only.get_type().name().to_lowercase().replace("google.protobuf.", ""))
            }
            _ => "any value".into(),
        }
    }
}

pub enum Trial {
    Gives(Kinds),
    NoOverload,
    /// Each overload that fits failed, which may be for the sample's value.
    Failed(ExecutionError),
}

/// Runs an operation on each combination of its operands' samples.
pub fn try_all(
    samples: &[Vec<&(dyn Val + 'static)>],
    run: impl Fn(Vec<Value>) -> Result<Value, ExecutionError>,
) -> Trial {
    let mut trial = Trial::NoOverload;
    for mut number in 0..samples.iter().map(Vec::len).product() {
        let pick = |choices: &Vec<&(dyn Val + 'static)>| {
            let chosen = choices[number % choices.len()];
            number /= choices.len();
            chosen.clone_as_boxed()
        };
        super::cost::begin_record();
        trial = match (run(samples.iter().map(pick).collect()), trial) {
            (Ok(result), Trial::Gives(kinds)) => Trial::Gives(kinds.or(Kinds::of(&*result))),
            (Ok(result), _) => Trial::Gives(Kinds::of(&*result)),
            (Err(error @ ExecutionError::UndeclaredReference(_)), _) => return Trial::Failed(error),
            (Err(ExecutionError::NoSuchOverload(_)), so_far) | (Err(_), so_far @ Trial::Gives(_)) => so_far,
            (Err(error), _) => Trial::Failed(error),
        };
    }
    trial
}
