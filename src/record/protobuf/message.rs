//! A decoded message, with the way back to its own bytes.

use prost_reflect::DynamicMessage;

#[derive(Clone)]
pub struct Message {
    pub tree: DynamicMessage,
    /// Every framing stands before the message, so its bytes are this many at the end.
    pub length: usize,
    /// What the record's bytes decompress to, where the framing compresses them.
    pub unpacked: Option<Vec<u8>>,
}

impl Message {
    pub fn bytes<'a>(&'a self, of_record: &'a [u8]) -> &'a [u8] {
        let framed = self.unpacked.as_deref().unwrap_or(of_record);
        &framed[framed.len() - self.length..]
    }
}
