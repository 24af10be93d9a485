//! Unsafe calls into librdkafka, other than admin requests. Each does what rdkafka's safe API cannot.

use std::borrow::Cow;
use std::ffi::{CStr, c_void};

use anyhow::{Result, ensure};
use rdkafka::bindings as c;
use rdkafka::client::Client;
use rdkafka::consumer::Consumer as _;
use rdkafka::error::RDKafkaErrorCode;
use rdkafka::message::BorrowedMessage;
use rdkafka::{ClientContext, TopicPartitionList};

use super::Consumer;

/// # Safety
/// `start` must point at `length` values that outlive the slice, unless `length` is 0.
pub(super) unsafe fn slice<'a, T>(start: *const T, length: usize) -> &'a [T] {
    // SAFETY: the caller's promise.
    if length == 0 { &[] } else { unsafe { std::slice::from_raw_parts(start, length) } }
}

/// A message's headers. rdkafka's own accessor panics on a name that is not UTF-8.
#[inline]
pub(super) fn headers<'a>(message: &'a BorrowedMessage) -> Vec<(Cow<'a, str>, Option<&'a [u8]>)> {
    let (mut list, mut headers) = (std::ptr::null_mut(), Vec::new());
    let is_ok = |code| code == c::rd_kafka_resp_err_t::RD_KAFKA_RESP_ERR_NO_ERROR;
    // SAFETY: the list, its names and its values belong to the message, which outlives the result.
    unsafe {
        if is_ok(c::rd_kafka_message_headers(message.ptr(), &mut list)) {
            let (mut name, mut value, mut length) = (std::ptr::null(), std::ptr::null(), 0);
            while is_ok(c::rd_kafka_header_get_all(list, headers.len(), &mut name, &mut value, &mut length)) {
                let value = (!value.is_null()).then(|| slice(value.cast(), length));
                headers.push((CStr::from_ptr(name).to_string_lossy(), value));
            }
        }
    }
    headers
}

/// Commits, and fails if any partition's commit did. rdkafka's own reports success unless all of them fail.
pub fn commit(consumer: &Consumer, offsets: &TopicPartitionList) -> Result<(), RDKafkaErrorCode> {
    unsafe extern "C" fn note_failure(
        _: *mut c::rd_kafka_t,
        _: c::rd_kafka_resp_err_t,
        list: *mut c::rd_kafka_topic_partition_list_t,
        failure: *mut c_void,
    ) {
        // SAFETY: librdkafka passes null or a list that lives through this call, and the pointer given below.
        unsafe {
            let elements = list.as_ref().map_or(&[][..], |list| slice(list.elems, list.cnt as usize));
            let mut codes = elements.iter().map(|element| RDKafkaErrorCode::from(element.err));
            *failure.cast::<Option<RDKafkaErrorCode>>() =
                codes.find(|code| *code != RDKafkaErrorCode::NoError);
        }
    }
    let mut failure: Option<RDKafkaErrorCode> = None;
    // SAFETY: with no queue the call blocks, and runs the callback on this thread before it returns.
    let overall = unsafe {
        c::rd_kafka_commit_queue(
            consumer.client().native_ptr(),
            offsets.ptr(),
            std::ptr::null_mut(),
            Some(note_failure),
            (&raw mut failure).cast(),
        )
    };
    match failure.unwrap_or(overall.into()) {
        RDKafkaErrorCode::NoError => Ok(()),
        code => Err(code),
    }
}

/// Whether the group has taken the consumer in. Under the consumer protocol, one that gets no partition is not told.
pub fn has_joined(consumer: &Consumer) -> bool {
    // SAFETY: the client is live, and the metadata is a copy that is freed only here.
    unsafe {
        let metadata = c::rd_kafka_consumer_group_metadata(consumer.client().native_ptr());
        if metadata.is_null() {
            return false;
        }
        let epoch = c::rd_kafka_consumer_group_metadata_generation_id(metadata);
        c::rd_kafka_consumer_group_metadata_destroy(metadata);
        epoch > 0
    }
}

/// The mock cluster names no controller by itself, and admin requests wait for one.
pub(super) fn elect_mock_controller(client: &Client<impl ClientContext>, broker_id: i32) -> Result<()> {
    // SAFETY: the mock cluster belongs to the client, which is alive.
    unsafe {
        let cluster = c::rd_kafka_handle_mock_cluster(client.native_ptr());
        ensure!(!cluster.is_null(), "the embedded broker did not start");
        c::rd_kafka_mock_set_controller_id(cluster, broker_id);
    }
    Ok(())
}
