//! What can go wrong. A schedule has only some kinds, since the mend of one hides a failure to mend another.

#[derive(Clone, Copy)]
pub enum Fault {
    MirrorCrash,
    WorkerCrash,
    LostHint,
    LateHints,
    /// The worker does not know whether its task was completed.
    UncertainHint,
    /// A worker with no access to Kafka takes a task.
    Stranger,
    ListLag,
    FailedCall,
    FailedCommit,
    FailedReplay,
    FailedLongPoll,
    /// A query shows an event of a task that the server then refuses.
    Ghost,
    /// The store lists a run's end after what followed it.
    LateEnd,
    /// A workflow's results cannot be read, for longer than a checkpoint is kept.
    UnreadableResults,
    /// Kafka refuses a result.
    LargeResult,
}

impl Fault {
    /// It strikes at one of this many chances.
    pub fn rarity(self) -> u32 {
        match self {
            Self::MirrorCrash => 600,
            Self::WorkerCrash => 30,
            Self::FailedCommit => 150,
            Self::ListLag | Self::UnreadableResults => 100,
            Self::FailedLongPoll | Self::FailedCall => 40,
            Self::Stranger | Self::UncertainHint | Self::FailedReplay => 20,
            Self::LostHint | Self::Ghost | Self::LateEnd | Self::LargeResult => 10,
            Self::LateHints => 2,
        }
    }
}
