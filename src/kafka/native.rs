//! All of weir's unsafe calls into librdkafka. Each does what rdkafka's safe API cannot. Those that ask a broker block.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::ffi::{CStr, CString, c_void};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use rdkafka::bindings as c;
use rdkafka::client::Client;
use rdkafka::consumer::Consumer as _;
use rdkafka::error::RDKafkaErrorCode;
use rdkafka::message::BorrowedMessage;
use rdkafka::{ClientContext, Offset, TopicPartitionList};

use super::{Consumer, Isolation, Partition, TIMEOUT};

/// A pointer that librdkafka allocated, and the function that frees it.
struct Owned<T>(*mut T, unsafe extern "C" fn(*mut T));

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        if !self.0.is_null() {
            // SAFETY: the pointer came from librdkafka with this destructor, and is freed only here.
            unsafe { (self.1)(self.0) }
        }
    }
}

/// # Safety
/// `start` must point at `length` values that outlive the slice, unless `length` is 0.
unsafe fn slice<'a, T>(start: *const T, length: usize) -> &'a [T] {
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
                headers.push((
                    CStr::from_ptr(name).to_string_lossy(),
                    (!value.is_null()).then(|| slice(value.cast(), length)),
                ));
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
            let failed = elements
                .iter()
                .map(|element| RDKafkaErrorCode::from(element.err))
                .find(|code| *code != RDKafkaErrorCode::NoError);
            *failure.cast::<Option<RDKafkaErrorCode>>() = failed;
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

/// Replaces each `Offset::Beginning` or `Offset::End` in the list with its number.
pub(super) fn resolve_offsets(
    client: &Client<impl ClientContext>,
    list: &mut TopicPartitionList,
) -> Result<()> {
    // SAFETY: both pointers are live, and the list is borrowed mutably for the call.
    let code: RDKafkaErrorCode =
        unsafe { c::rd_kafka_offsets_for_times(client.native_ptr(), list.ptr(), TIMEOUT.as_millis() as i32) }
            .into();
    ensure!(code == RDKafkaErrorCode::NoError, "cannot list offsets: {code}");
    Ok(())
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

/// No broker answered. The connection's monitor says why, so others need not report it.
#[derive(Debug, thiserror::Error)]
#[error("no broker answered")]
pub struct Unanswered;

/// Runs one admin request. rdkafka's admin client never refreshes an OAUTHBEARER token, and lacks topic IDs.
fn admin(
    client: &Client<impl ClientContext>,
    timeout: Duration,
    request: impl FnOnce(*mut c::rd_kafka_t, *mut c::rd_kafka_AdminOptions_t, *mut c::rd_kafka_queue_t),
) -> Result<Owned<c::rd_kafka_event_t>> {
    let handle = client.native_ptr();
    // SAFETY: the client outlives the queue and the options. The request's timeout ends the endless poll.
    unsafe {
        let queue = Owned(c::rd_kafka_queue_new(handle), c::rd_kafka_queue_destroy);
        let options = Owned(
            c::rd_kafka_AdminOptions_new(handle, c::rd_kafka_admin_op_t::RD_KAFKA_ADMIN_OP_ANY),
            c::rd_kafka_AdminOptions_destroy,
        );
        c::rd_kafka_AdminOptions_set_request_timeout(
            options.0,
            timeout.as_millis() as i32,
            std::ptr::null_mut(),
            0,
        );
        request(handle, options.0, queue.0);
        let event = Owned(c::rd_kafka_queue_poll(queue.0, -1), c::rd_kafka_event_destroy);
        ensure!(!event.0.is_null(), Unanswered);
        match c::rd_kafka_event_error(event.0).into() {
            RDKafkaErrorCode::NoError => Ok(event),
            RDKafkaErrorCode::OperationTimedOut | RDKafkaErrorCode::BrokerTransportFailure => {
                bail!(Unanswered)
            }
            _ => bail!("{}", CStr::from_ptr(c::rd_kafka_event_error_string(event.0)).to_string_lossy()),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct TopicInfo {
    /// Differs after the topic is deleted and created again. Empty on brokers before 2.8.
    pub id: String,
    pub partitions: usize,
    /// The partitions that have a leader.
    pub led: BTreeSet<i32>,
}

/// None where the topic does not exist.
pub(super) fn describe_topic(
    client: &Client<impl ClientContext>,
    topic: &str,
    timeout: Duration,
) -> Result<Option<TopicInfo>> {
    let name = CString::new(topic)?;
    // SAFETY: the collection copies the name, and all that is read below belongs to `event`, which outlives it.
    unsafe {
        let names = Owned(
            c::rd_kafka_TopicCollection_of_topic_names(&mut name.as_ptr(), 1),
            c::rd_kafka_TopicCollection_destroy,
        );
        let event = admin(client, timeout, |handle, options, queue| {
            c::rd_kafka_DescribeTopics(handle, names.0, options, queue)
        })?;
        let mut count = 0;
        let topics = c::rd_kafka_DescribeTopics_result_topics(
            c::rd_kafka_event_DescribeTopics_result(event.0),
            &mut count,
        );
        let Some(&description) = slice(topics, count).first() else { return Ok(None) };
        match c::rd_kafka_error_code(c::rd_kafka_TopicDescription_error(description)).into() {
            RDKafkaErrorCode::NoError => {}
            RDKafkaErrorCode::UnknownTopicOrPartition => return Ok(None),
            code => bail!("cannot describe the topic {topic}: {code}"),
        }
        let mut partitions = 0;
        let infos = c::rd_kafka_TopicDescription_partitions(description, &mut partitions);
        let has_leader = |info: &&*const _| !c::rd_kafka_TopicPartitionInfo_leader(**info).is_null();
        let led = slice(infos, partitions)
            .iter()
            .filter(has_leader)
            .map(|info| c::rd_kafka_TopicPartitionInfo_partition(*info))
            .collect();
        let id = c::rd_kafka_TopicDescription_topic_id(description);
        let id =
            match (c::rd_kafka_Uuid_most_significant_bits(id), c::rd_kafka_Uuid_least_significant_bits(id)) {
                (0, 0) => String::new(),
                (high, low) => format!("{high:016x}{low:016x}"),
            };
        Ok(Some(TopicInfo { id, partitions, led }))
    }
}

/// The number of `Offset::End`, or the first offset from a timestamp on: -1 where there is none.
pub fn list_offset(
    client: &Client<impl ClientContext>,
    partition: &Partition,
    wanted: Offset,
    isolation: Isolation,
) -> Result<i64> {
    let mut list = TopicPartitionList::new();
    list.add_partition_offset(&partition.topic, partition.index, wanted)?;
    let level = match isolation {
        Isolation::Committed => c::rd_kafka_IsolationLevel_t::RD_KAFKA_ISOLATION_LEVEL_READ_COMMITTED,
        Isolation::Uncommitted => c::rd_kafka_IsolationLevel_t::RD_KAFKA_ISOLATION_LEVEL_READ_UNCOMMITTED,
    };
    // SAFETY: librdkafka copies the list, and the results belong to `event`, which outlives their use.
    unsafe {
        let event = admin(client, TIMEOUT, |handle, options, queue| {
            c::rd_kafka_AdminOptions_set_isolation_level(options, level);
            c::rd_kafka_ListOffsets(handle, list.ptr(), options, queue)
        })?;
        let mut count = 0;
        let infos =
            c::rd_kafka_ListOffsets_result_infos(c::rd_kafka_event_ListOffsets_result(event.0), &mut count);
        let Some(&info) = slice(infos, count).first() else { bail!("Kafka gave none") };
        let found = &*c::rd_kafka_ListOffsetsResultInfo_topic_partition(info);
        match found.err.into() {
            RDKafkaErrorCode::NoError => Ok(found.offset),
            code => bail!("{code}"),
        }
    }
}

/// Creates a topic with the broker's default replication. One that exists already is no error.
pub(super) fn create_topic(
    client: &Client<impl ClientContext>,
    topic: &str,
    partitions: Option<u16>,
    settings: &[(&str, &str)],
) -> Result<()> {
    let name = CString::new(topic)?;
    // SAFETY: librdkafka copies every string, and the results belong to `event`, which outlives their use.
    unsafe {
        let mut new = Owned(
            c::rd_kafka_NewTopic_new(
                name.as_ptr(),
                partitions.map_or(-1, i32::from),
                -1,
                std::ptr::null_mut(),
                0,
            ),
            c::rd_kafka_NewTopic_destroy,
        );
        ensure!(!new.0.is_null(), "cannot create the topic {topic}: too many partitions");
        for (key, value) in settings {
            c::rd_kafka_NewTopic_set_config(
                new.0,
                CString::new(*key)?.as_ptr(),
                CString::new(*value)?.as_ptr(),
            );
        }
        let event = admin(client, TIMEOUT, |handle, options, queue| {
            c::rd_kafka_CreateTopics(handle, &mut new.0, 1, options, queue)
        })?;
        let mut count = 0;
        let results = c::rd_kafka_CreateTopics_result_topics(
            c::rd_kafka_event_CreateTopics_result(event.0),
            &mut count,
        );
        match slice(results, count).first().map(|result| c::rd_kafka_topic_result_error(*result).into()) {
            None | Some(RDKafkaErrorCode::NoError | RDKafkaErrorCode::TopicAlreadyExists) => Ok(()),
            Some(code) => bail!("the topic {topic} is missing, and weir cannot create it: {code}"),
        }
    }
}
