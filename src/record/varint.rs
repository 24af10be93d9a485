//! The zigzag varint, as Avro and the registry's Protobuf framing write it.

#[inline]
pub fn read_long(bytes: &mut &[u8]) -> Result<i64, &'static str> {
    let mut zigzag = 0u64;
    for (index, byte) in bytes.iter().take(10).enumerate() {
        zigzag |= u64::from(byte & 0x7f) << (7 * index);
        if byte & 0x80 == 0 {
            *bytes = &bytes[index + 1..];
            return Ok((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64));
        }
    }
    Err("a number is cut short or too long")
}
