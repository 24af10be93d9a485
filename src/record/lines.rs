//! Several JSON documents in one record: NDJSON, RFC 7464's sequences, or documents with nothing between them.

use serde_json::value::RawValue;

const RECORD_SEPARATOR: char = '\x1e';

/// None unless it begins with an object or array that another follows. The events of an array are taken one by one.
/// The error goes on from "the value".
pub fn as_array(text: &str) -> Option<Result<String, String>> {
    let (mut rest, mut array, mut count) = (text, String::from("["), 0);
    loop {
        rest = rest.trim_start_matches([' ', '\t', '\r', '\n', RECORD_SEPARATOR]);
        if rest.is_empty() {
            array.truncate(array.trim_end_matches(',').len());
            return (count > 1 || (count == 1 && text.contains(RECORD_SEPARATOR))).then(|| Ok(array + "]"));
        }
        let mut documents = serde_json::Deserializer::from_str(rest).into_iter::<&RawValue>();
        let begins_well = rest.starts_with(['{', '[']);
        let Some(Ok(document)) = documents.next().filter(|_| begins_well) else {
            let why = format!(
                "holds several JSON documents, and the one at byte {} is broken",
                text.len() - rest.len()
            );
            return (count > 1 || (count == 1 && begins_well)).then_some(Err(why));
        };
        let events =
            document.get().strip_prefix('[').map_or(document.get(), |inner| inner[..inner.len() - 1].trim());
        array.extend([events, if events.is_empty() { "" } else { "," }]);
        (rest, count) = (&rest[documents.byte_offset()..], count + 1);
    }
}
