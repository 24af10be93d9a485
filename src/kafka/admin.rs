//! Admin requests, one try each. They block. rdkafka's admin client never refreshes an OAUTHBEARER token, and lacks most.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{CStr, CString, c_char};
use std::ptr::null_mut;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rdkafka::bindings as c;
use rdkafka::error::RDKafkaErrorCode;
use rdkafka::producer::Producer as _;
use rdkafka::{Offset, TopicPartitionList};

use super::error::{Refused, Unanswered};
use super::native::slice;
use super::{Isolation, Partition, Producer, TopicSettings};

/// A pointer that librdkafka allocated, and the function that frees it.
pub(super) struct Owned<T>(pub *mut T, pub unsafe extern "C" fn(*mut T));

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        if !self.0.is_null() {
            // SAFETY: the pointer came from librdkafka with this destructor, and is freed only here.
            unsafe { (self.1)(self.0) }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Right {
    Read,
    Write,
}

#[derive(Default)]
pub struct ClusterInfo {
    /// Empty where the brokers give none.
    pub id: String,
    /// The IDs of those that are up.
    pub brokers: Vec<i32>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct TopicInfo {
    /// Differs after the topic is deleted and created again. Empty where the brokers give none.
    pub id: String,
    pub partitions: usize,
    /// The partitions that have a leader.
    pub led: BTreeSet<i32>,
    /// The fewest that a partition has.
    pub replicas: usize,
}

#[derive(Clone, Copy)]
pub struct NewTopic<'a> {
    pub name: &'a str,
    /// None for the broker's default.
    pub partitions: Option<u16>,
    pub replicas: Option<u16>,
    pub settings: &'a [(&'a str, &'a str)],
    /// The broker only says whether it would create it.
    pub is_trial: bool,
}

impl<'a> NewTopic<'a> {
    /// For dead letters or stream events, with room for the largest payload that Temporal holds.
    pub fn output(name: &'a str) -> Self {
        let settings = &[("max.message.bytes", "8388608")];
        Self { name, partitions: None, replicas: None, settings, is_trial: false }
    }

    pub fn checkpoints(name: &'a str, partitions: u16) -> Self {
        let settings = &[("cleanup.policy", "compact"), ("segment.ms", "3600000")];
        Self { partitions: Some(partitions), settings, ..Self::output(name) }
    }

    pub fn control(name: &'a str) -> Self {
        let settings =
            &[("cleanup.policy", "compact"), ("segment.ms", "3600000"), ("max.message.bytes", "8388608")];
        Self { partitions: Some(1), settings, ..Self::output(name) }
    }

    /// Hints are read as they come, and never again.
    pub fn hints(name: &'a str) -> Self {
        let settings = &[("retention.ms", "3600000"), ("segment.ms", "3600000")];
        Self { partitions: Some(1), settings, ..Self::output(name) }
    }
}

#[derive(Clone, Copy)]
pub(super) struct AdminRequest<'a> {
    pub client: &'a Producer,
    /// None lets librdkafka choose: the leader, the coordinator, or the controller that it last heard of.
    pub broker: Option<i32>,
    pub timeout: Duration,
}

/// # Safety
/// `text` must be null, or a C string.
pub(super) unsafe fn string(text: *const c_char) -> String {
    // SAFETY: the caller's promise.
    if text.is_null() { String::new() } else { unsafe { CStr::from_ptr(text) }.to_string_lossy().into() }
}

/// # Safety
/// `words` must be null, or a C string.
pub(super) unsafe fn outcome(code: c::rd_kafka_resp_err_t, words: *const c_char) -> Result<()> {
    use RDKafkaErrorCode::*;
    match code.into() {
        NoError => Ok(()),
        OperationTimedOut | TimedOutQueue | BrokerTransportFailure | DestroyBroker => bail!(Unanswered),
        // SAFETY: the caller's promise.
        code => bail!(Refused::new(code, unsafe { string(words) })),
    }
}

/// # Safety
/// `operations` must be null, or point at `count` values.
pub(super) unsafe fn rights(
    operations: *const c::rd_kafka_AclOperation_t,
    count: usize,
) -> Option<Vec<Right>> {
    let right = |operation: &_| match operation {
        c::rd_kafka_AclOperation_t::RD_KAFKA_ACL_OPERATION_READ => Some(Right::Read),
        c::rd_kafka_AclOperation_t::RD_KAFKA_ACL_OPERATION_WRITE => Some(Right::Write),
        _ => None,
    };
    // SAFETY: the caller's promise.
    (!operations.is_null()).then(|| unsafe { slice(operations, count) }.iter().filter_map(right).collect())
}

impl AdminRequest<'_> {
    pub(super) fn send(
        self,
        request: impl FnOnce(*mut c::rd_kafka_t, *mut c::rd_kafka_AdminOptions_t, *mut c::rd_kafka_queue_t),
    ) -> Result<Owned<c::rd_kafka_event_t>> {
        let handle = self.client.client().native_ptr();
        // SAFETY: the client outlives the queue and the options. The request's timeout ends the endless poll.
        unsafe {
            let queue = Owned(c::rd_kafka_queue_new(handle), c::rd_kafka_queue_destroy);
            let options = Owned(
                c::rd_kafka_AdminOptions_new(handle, c::rd_kafka_admin_op_t::RD_KAFKA_ADMIN_OP_ANY),
                c::rd_kafka_AdminOptions_destroy,
            );
            let millis = self.timeout.as_millis() as i32;
            c::rd_kafka_AdminOptions_set_request_timeout(options.0, millis, null_mut(), 0);
            if let Some(broker) = self.broker {
                c::rd_kafka_AdminOptions_set_broker(options.0, broker, null_mut(), 0);
            }
            request(handle, options.0, queue.0);
            let event = Owned(c::rd_kafka_queue_poll(queue.0, -1), c::rd_kafka_event_destroy);
            ensure!(!event.0.is_null(), Unanswered);
            outcome(c::rd_kafka_event_error(event.0), c::rd_kafka_event_error_string(event.0))?;
            Ok(event)
        }
    }

    /// Whether a broker has given the client its cluster's ID.
    fn knows_cluster_id(self) -> bool {
        let handle = self.client.client().native_ptr();
        // SAFETY: the client is live, and the copy that it gives is freed only here.
        unsafe {
            let id = c::rd_kafka_clusterid(handle, 0);
            c::rd_kafka_mem_free(handle, id.cast());
            !id.is_null()
        }
    }

    pub fn describe_cluster(self) -> Result<ClusterInfo> {
        // librdkafka crashes on describing a cluster that has no ID. Any topic's description shows whether it has.
        if !self.knows_cluster_id() {
            match self.describe_topic("__consumer_offsets") {
                Err(error) if error.is::<Unanswered>() => return Err(error),
                _ if !self.knows_cluster_id() => return Ok(ClusterInfo::default()),
                _ => {}
            }
        }
        // SAFETY: all that is read belongs to `event`, which outlives it.
        unsafe {
            let event =
                self.send(|handle, options, queue| c::rd_kafka_DescribeCluster(handle, options, queue))?;
            let (result, mut count) = (c::rd_kafka_event_DescribeCluster_result(event.0), 0);
            let nodes = c::rd_kafka_DescribeCluster_result_nodes(result, &mut count);
            Ok(ClusterInfo {
                id: string(c::rd_kafka_DescribeCluster_result_cluster_id(result)),
                brokers: slice(nodes, count).iter().map(|node| c::rd_kafka_Node_id(*node)).collect(),
            })
        }
    }

    /// None where the topic does not exist. The description lives through `read`.
    fn with_topic<T>(
        self,
        topic: &str,
        with_rights: bool,
        read: impl FnOnce(*const c::rd_kafka_TopicDescription_t) -> T,
    ) -> Result<Option<T>> {
        let name = CString::new(topic)?;
        // SAFETY: the collection copies the name, and all that is read below belongs to `event`, which outlives it.
        unsafe {
            let names = Owned(
                c::rd_kafka_TopicCollection_of_topic_names(&mut name.as_ptr(), 1),
                c::rd_kafka_TopicCollection_destroy,
            );
            let event = self.send(|handle, options, queue| {
                c::rd_kafka_AdminOptions_set_include_authorized_operations(options, with_rights.into());
                c::rd_kafka_DescribeTopics(handle, names.0, options, queue)
            })?;
            let (result, mut count) = (c::rd_kafka_event_DescribeTopics_result(event.0), 0);
            let topics = c::rd_kafka_DescribeTopics_result_topics(result, &mut count);
            let Some(&description) = slice(topics, count).first() else { return Ok(None) };
            let code = c::rd_kafka_error_code(c::rd_kafka_TopicDescription_error(description));
            if RDKafkaErrorCode::from(code) == RDKafkaErrorCode::UnknownTopicOrPartition {
                return Ok(None);
            }
            outcome(code, std::ptr::null()).with_context(|| format!("cannot describe the topic {topic}"))?;
            Ok(Some(read(description)))
        }
    }

    /// None where the topic does not exist.
    pub fn describe_topic(self, topic: &str) -> Result<Option<TopicInfo>> {
        // SAFETY: the description is live, and owns all that is read.
        self.with_topic(topic, false, |description| unsafe {
            let mut partitions = 0;
            let infos = c::rd_kafka_TopicDescription_partitions(description, &mut partitions);
            let (mut led, mut replicas) = (BTreeSet::new(), usize::MAX);
            for &info in slice(infos, partitions) {
                if !c::rd_kafka_TopicPartitionInfo_leader(info).is_null() {
                    led.insert(c::rd_kafka_TopicPartitionInfo_partition(info));
                }
                let mut count = 0;
                c::rd_kafka_TopicPartitionInfo_replicas(info, &mut count);
                replicas = replicas.min(count);
            }
            let id = c::rd_kafka_TopicDescription_topic_id(description);
            let high = c::rd_kafka_Uuid_most_significant_bits(id);
            let low = c::rd_kafka_Uuid_least_significant_bits(id);
            let id = if (high, low) == (0, 0) { String::new() } else { format!("{high:016x}{low:016x}") };
            TopicInfo { id, partitions, led, replicas }
        })
    }

    /// None where the topic does not exist, or the broker does not say.
    pub fn topic_rights(self, topic: &str) -> Result<Option<Vec<Right>>> {
        // SAFETY: the description is live, and owns the list.
        let rights = self.with_topic(topic, true, |description| unsafe {
            let mut count = 0;
            rights(c::rd_kafka_TopicDescription_authorized_operations(description, &mut count), count)
        });
        Ok(rights?.flatten())
    }

    pub fn topic_settings(self, topic: &str) -> Result<TopicSettings> {
        let name = CString::new(topic)?;
        // SAFETY: librdkafka copies the resource, and the results belong to `event`, which outlives their use.
        unsafe {
            let kind = c::rd_kafka_ResourceType_t::RD_KAFKA_RESOURCE_TOPIC;
            let resource = c::rd_kafka_ConfigResource_new(kind, name.as_ptr());
            let mut resource = Owned(resource, c::rd_kafka_ConfigResource_destroy);
            ensure!(!resource.0.is_null(), "the topic has no name");
            let event = self.send(|handle, options, queue| {
                c::rd_kafka_DescribeConfigs(handle, &mut resource.0, 1, options, queue)
            })?;
            let (result, mut count) = (c::rd_kafka_event_DescribeConfigs_result(event.0), 0);
            let resources = c::rd_kafka_DescribeConfigs_result_resources(result, &mut count);
            let &described = slice(resources, count).first().context(Unanswered)?;
            let code = c::rd_kafka_ConfigResource_error(described);
            outcome(code, c::rd_kafka_ConfigResource_error_string(described))?;
            let entries = c::rd_kafka_ConfigResource_configs(described, &mut count);
            let setting = |&entry: &*const _| {
                (string(c::rd_kafka_ConfigEntry_name(entry)), string(c::rd_kafka_ConfigEntry_value(entry)))
            };
            Ok(TopicSettings(slice(entries, count).iter().map(setting).collect()))
        }
    }

    /// In the order of `partitions`. `wanted` is an edge of the log, or a timestamp: -1 where no record is that late.
    pub fn list_offsets(
        self,
        partitions: &[Partition],
        wanted: Offset,
        isolation: Isolation,
    ) -> Result<Vec<i64>> {
        let mut list = TopicPartitionList::new();
        for partition in partitions {
            list.add_partition_offset(&partition.topic, partition.index, wanted)?;
        }
        let level = match isolation {
            Isolation::Committed => c::rd_kafka_IsolationLevel_t::RD_KAFKA_ISOLATION_LEVEL_READ_COMMITTED,
            Isolation::Uncommitted => c::rd_kafka_IsolationLevel_t::RD_KAFKA_ISOLATION_LEVEL_READ_UNCOMMITTED,
        };
        let mut offsets = BTreeMap::new();
        // SAFETY: librdkafka copies the list, and the results belong to `event`, which outlives their use.
        unsafe {
            let event = self.send(|handle, options, queue| {
                c::rd_kafka_AdminOptions_set_isolation_level(options, level);
                c::rd_kafka_ListOffsets(handle, list.ptr(), options, queue)
            })?;
            let (result, mut count) = (c::rd_kafka_event_ListOffsets_result(event.0), 0);
            let infos = c::rd_kafka_ListOffsets_result_infos(result, &mut count);
            for &info in slice(infos, count) {
                let found = &*c::rd_kafka_ListOffsetsResultInfo_topic_partition(info);
                let partition = Partition { topic: string(found.topic), index: found.partition };
                outcome(found.err, std::ptr::null())
                    .with_context(|| format!("cannot list the offsets of {partition}"))?;
                offsets.insert(partition, found.offset);
            }
        }
        let is_offset = |offset: &i64| *offset >= 0 || (*offset == -1 && matches!(wanted, Offset::Offset(_)));
        let offset = |partition| {
            let found = offsets.get(partition).copied().filter(is_offset);
            found.with_context(|| format!("Kafka gave no offsets for {partition}"))
        };
        partitions.iter().map(offset).collect()
    }

    /// One that exists already is no error.
    pub fn create_topic(self, topic: NewTopic) -> Result<()> {
        let name = CString::new(topic.name)?;
        let [partitions, replicas] =
            [topic.partitions, topic.replicas].map(|count| count.map_or(-1, i32::from));
        // SAFETY: librdkafka copies every string, and the results belong to `event`, which outlives their use.
        unsafe {
            let mut new = Owned(
                c::rd_kafka_NewTopic_new(name.as_ptr(), partitions, replicas, null_mut(), 0),
                c::rd_kafka_NewTopic_destroy,
            );
            ensure!(!new.0.is_null(), "too many partitions");
            for (key, value) in topic.settings {
                let (key, value) = (CString::new(*key)?, CString::new(*value)?);
                c::rd_kafka_NewTopic_set_config(new.0, key.as_ptr(), value.as_ptr());
            }
            let event = self.send(|handle, options, queue| {
                c::rd_kafka_AdminOptions_set_validate_only(options, topic.is_trial.into(), null_mut(), 0);
                c::rd_kafka_CreateTopics(handle, &mut new.0, 1, options, queue)
            })?;
            let (result, mut count) = (c::rd_kafka_event_CreateTopics_result(event.0), 0);
            let topics = c::rd_kafka_CreateTopics_result_topics(result, &mut count);
            let &created = slice(topics, count).first().context(Unanswered)?;
            match c::rd_kafka_topic_result_error(created) {
                c::rd_kafka_resp_err_t::RD_KAFKA_RESP_ERR_TOPIC_ALREADY_EXISTS => Ok(()),
                code => outcome(code, c::rd_kafka_topic_result_error_string(created)),
            }
        }
    }
}
