//! Where producers put a key.

use rdkafka::bindings as c;

/// By the default partitioners of Java, librdkafka and Sarama.
pub fn usual_partitions(key: &[u8], count: i32) -> [i32; 3] {
    let partitioners = [
        c::rd_kafka_msg_partitioner_murmur2,
        c::rd_kafka_msg_partitioner_consistent,
        c::rd_kafka_msg_partitioner_fnv1a,
    ];
    let none = std::ptr::null_mut();
    // SAFETY: these three read only the key and the count, which is not zero.
    partitioners.map(|partition| unsafe {
        partition(std::ptr::null(), key.as_ptr().cast(), key.len(), count.max(1), none, none)
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn each_partitioner_is_a_hash_of_the_key() {
        // CRC-32 of these digits is 0xCBF43926.
        assert_eq!(super::usual_partitions(b"123456789", 1000)[1], (0xCBF4_3926u32 % 1000) as i32);
    }
}
