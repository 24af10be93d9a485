//! Offsets of one partition, in little room.

use std::ops::Range;

use base64::prelude::*;
use prost::encoding::{decode_varint, encode_varint};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// In base64: for each run of offsets, a varint of the gap before it and one of its length.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(try_from = "String", into = "String")]
#[schemars(with = "String")]
pub struct OffsetSet(Vec<Range<i64>>);

impl OffsetSet {
    /// Offsets must come in order.
    pub fn push(&mut self, offset: i64) {
        match self.0.last_mut() {
            Some(last) if offset <= last.end => last.end = last.end.max(offset + 1),
            _ => self.0.push(offset..offset + 1),
        }
    }

    pub fn contains(&self, offset: i64) -> bool {
        self.0.get(self.0.partition_point(|run| run.end <= offset)).is_some_and(|run| run.contains(&offset))
    }

    pub fn runs(&self) -> &[Range<i64>] {
        &self.0
    }

    /// From its first offset to after its last.
    pub fn span(&self) -> Range<i64> {
        self.0.first().zip(self.0.last()).map_or(0..0, |(first, last)| first.start..last.end)
    }
}

impl FromIterator<i64> for OffsetSet {
    fn from_iter<I: IntoIterator<Item = i64>>(offsets: I) -> Self {
        let mut set = Self::default();
        offsets.into_iter().for_each(|offset| set.push(offset));
        set
    }
}

impl From<OffsetSet> for String {
    fn from(set: OffsetSet) -> Self {
        let (mut bytes, mut end) = (Vec::new(), 0);
        for run in set.0 {
            encode_varint((run.start - end) as u64, &mut bytes);
            encode_varint((run.end - run.start) as u64, &mut bytes);
            end = run.end;
        }
        BASE64_STANDARD.encode(bytes)
    }
}

impl TryFrom<String> for OffsetSet {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        const BROKEN: &str = "expected runs of offsets in base64";
        let bytes = BASE64_STANDARD.decode(text).map_err(|_| BROKEN)?;
        let (mut rest, mut runs, mut end) = (&bytes[..], Vec::new(), 0i64);
        while !rest.is_empty() {
            let mut after = |at: i64| at.checked_add_unsigned(decode_varint(&mut rest).ok()?);
            let start = after(end).ok_or(BROKEN)?;
            end = after(start).ok_or(BROKEN)?;
            runs.push(start..end);
        }
        Ok(Self(runs))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn its_spelling_never_changes() {
        let set: OffsetSet = [3, 4, 4, 5, 300].into_iter().collect();
        assert_eq!(String::from(set.clone()), "AwOmAgE=");
        assert_eq!(OffsetSet::try_from("AwOmAgE=".to_owned()), Ok(set.clone()));
        assert_eq!(Vec::from_iter((0..400).filter(|it| set.contains(*it))), [3, 4, 5, 300]);
        assert!(OffsetSet::try_from("Aw==".to_owned()).is_err());
    }
}
