mod mistakes;
mod results;
mod views;

use crate::record::testing::*;

fn computed(expression: &str, value: impl AsRef<[u8]>) -> String {
    computed_by(&mut decoder(&computing(expression)), &of_value(&value))
}

#[track_caller]
fn assert_has(text: &str, words: &str) {
    assert!(text.contains(words), "{text:?} lacks {words:?}");
}
