//! The numbers by which the core and the driver name things.

/// One assignment of one partition. Numbers are never reused, so late work of an old one is ignored.
pub type PartitionId = u32;
pub type LaneId = usize;
/// An index into the route's cases.
pub type CaseId = usize;
