//! Admin requests about consumer groups, one try each. They block.

use std::collections::BTreeSet;
use std::ffi::CString;

use anyhow::{Context, Result};
use rdkafka::bindings as c;

use super::admin::{AdminRequest, Owned, outcome, rights, string};
use super::native::slice;
use super::{Partition, Right, Unanswered, list};

#[derive(serde::Serialize)]
pub struct Member {
    pub id: String,
    /// As its coordinator sees it.
    pub host: String,
    /// How many it owns.
    pub partitions: usize,
}

impl AdminRequest<'_> {
    /// The group need not exist. The description lives through `read`.
    fn with_group<T>(
        self,
        group: &str,
        with_rights: bool,
        read: impl FnOnce(*const c::rd_kafka_ConsumerGroupDescription_t) -> T,
    ) -> Result<T> {
        let name = CString::new(group)?;
        // SAFETY: librdkafka copies the name, and the results belong to `event`, which outlives their use.
        unsafe {
            let event = self.send(|handle, options, queue| {
                c::rd_kafka_AdminOptions_set_include_authorized_operations(options, with_rights.into());
                c::rd_kafka_DescribeConsumerGroups(handle, &mut name.as_ptr(), 1, options, queue)
            })?;
            let (result, mut count) = (c::rd_kafka_event_DescribeConsumerGroups_result(event.0), 0);
            let groups = c::rd_kafka_DescribeConsumerGroups_result_groups(result, &mut count);
            let &description = slice(groups, count).first().context(Unanswered)?;
            let error = c::rd_kafka_ConsumerGroupDescription_error(description);
            outcome(c::rd_kafka_error_code(error), c::rd_kafka_error_string(error))?;
            Ok(read(description))
        }
    }

    /// None where the broker does not say. The group need not exist.
    pub fn group_rights(self, group: &str) -> Result<Option<Vec<Right>>> {
        // SAFETY: the description is live, and owns the list.
        self.with_group(group, true, |description| unsafe {
            let mut count = 0;
            rights(c::rd_kafka_ConsumerGroupDescription_authorized_operations(description, &mut count), count)
        })
    }

    /// Those of all its members. None unless the group is stable.
    pub fn assigned_partitions(self, group: &str) -> Result<Option<BTreeSet<Partition>>> {
        const STABLE: c::rd_kafka_consumer_group_state_t =
            c::rd_kafka_consumer_group_state_t::RD_KAFKA_CONSUMER_GROUP_STATE_STABLE;
        // SAFETY: the description is live, and owns its members and their lists.
        self.with_group(group, false, |description| unsafe {
            let mut partitions = BTreeSet::new();
            for index in 0..c::rd_kafka_ConsumerGroupDescription_member_count(description) {
                let member = c::rd_kafka_ConsumerGroupDescription_member(description, index);
                let assignment = c::rd_kafka_MemberDescription_assignment(member);
                let list = c::rd_kafka_MemberAssignment_partitions(assignment).as_ref();
                for element in list.map_or(&[][..], |list| slice(list.elems, list.cnt as usize)) {
                    partitions.insert(Partition { topic: string(element.topic), index: element.partition });
                }
            }
            (c::rd_kafka_ConsumerGroupDescription_state(description) == STABLE).then_some(partitions)
        })
    }

    pub fn members(self, group: &str) -> Result<Vec<Member>> {
        // SAFETY: the description is live, and owns its members, their texts and their lists.
        self.with_group(group, false, |description| unsafe {
            let member = |index| {
                let member = c::rd_kafka_ConsumerGroupDescription_member(description, index);
                let assignment = c::rd_kafka_MemberDescription_assignment(member);
                let list = c::rd_kafka_MemberAssignment_partitions(assignment).as_ref();
                Member {
                    id: string(c::rd_kafka_MemberDescription_consumer_id(member)),
                    host: string(c::rd_kafka_MemberDescription_host(member)).trim_start_matches('/').into(),
                    partitions: list.map_or(0, |list| list.cnt as usize),
                }
            };
            (0..c::rd_kafka_ConsumerGroupDescription_member_count(description)).map(member).collect()
        })
    }

    /// Whether it runs on the consumer protocol, whatever its members' own.
    pub fn has_consumer_protocol(self, group: &str) -> Result<bool> {
        // SAFETY: the description is live.
        let kind =
            self.with_group(group, false, |it| unsafe { c::rd_kafka_ConsumerGroupDescription_type(it) })?;
        Ok(kind == c::rd_kafka_consumer_group_type_t::RD_KAFKA_CONSUMER_GROUP_TYPE_CONSUMER)
    }

    /// Those that weir's user may describe, from every broker.
    pub fn list_groups(self) -> Result<Vec<String>> {
        // SAFETY: the results belong to `event`, which outlives their use.
        unsafe {
            let event =
                self.send(|handle, options, queue| c::rd_kafka_ListConsumerGroups(handle, options, queue))?;
            let (result, mut count) = (c::rd_kafka_event_ListConsumerGroups_result(event.0), 0);
            let groups = c::rd_kafka_ListConsumerGroups_result_valid(result, &mut count);
            let name = |&group: &*const _| string(c::rd_kafka_ConsumerGroupListing_group_id(group));
            Ok(slice(groups, count).iter().map(name).collect())
        }
    }

    /// The group's offsets with their metadata, as they all were at one moment: of these partitions, or of all.
    pub fn commits(
        self,
        group: &str,
        partitions: Option<&[Partition]>,
    ) -> Result<Vec<(Partition, i64, String)>> {
        let (name, partitions) = (CString::new(group)?, partitions.map(list));
        let chosen = partitions.as_ref().map_or(std::ptr::null(), |list| list.ptr().cast_const());
        // SAFETY: librdkafka copies the name and the list, and the results belong to `event`, which outlives their use.
        unsafe {
            let mut question = Owned(
                c::rd_kafka_ListConsumerGroupOffsets_new(name.as_ptr(), chosen),
                c::rd_kafka_ListConsumerGroupOffsets_destroy,
            );
            let event = self.send(|handle, options, queue| {
                c::rd_kafka_ListConsumerGroupOffsets(handle, &mut question.0, 1, options, queue)
            })?;
            let (result, mut count) = (c::rd_kafka_event_ListConsumerGroupOffsets_result(event.0), 0);
            let groups = c::rd_kafka_ListConsumerGroupOffsets_result_groups(result, &mut count);
            let &answer = slice(groups, count).first().context(Unanswered)?;
            let error = c::rd_kafka_group_result_error(answer);
            outcome(c::rd_kafka_error_code(error), c::rd_kafka_error_string(error))?;
            let commits = c::rd_kafka_group_result_partitions(answer).as_ref();
            let commits = commits.map_or(&[][..], |list| slice(list.elems, list.cnt as usize));
            let read = |commit: &c::rd_kafka_topic_partition_t| {
                // A partition that was named may be one that the group may not read.
                if partitions.is_none() {
                    outcome(commit.err, c::rd_kafka_err2str(commit.err))?;
                }
                let metadata =
                    String::from_utf8_lossy(slice(commit.metadata.cast::<u8>(), commit.metadata_size));
                Ok((
                    Partition { topic: string(commit.topic), index: commit.partition },
                    commit.offset,
                    metadata.into(),
                ))
            };
            commits.iter().map(read).collect()
        }
    }
}
