//! What the user and the worker can say about how a drop is applied.

/// How to apply a drop.
#[derive(Debug, Clone, Default)]
#[cfg_attr(feature = "cli", derive(clap::Args))]
#[non_exhaustive]
pub struct ApplyOptions {
    /// The drop's time. By default it is the time in its name if `time.name_format` is set, and else now.
    #[cfg_attr(feature = "cli", arg(long, value_name = "T", allow_negative_numbers = true))]
    pub as_of: Option<String>,
    /// Take the drops as snapshots of the whole source, in plain rows, whatever `mode` and `feed` say.
    #[cfg_attr(feature = "cli", arg(long))]
    pub snapshot: bool,
    /// Take the rows of each time in this column as one drop with that time.
    #[cfg_attr(feature = "cli", arg(long, value_name = "COL", conflicts_with = "as_of"))]
    pub split_by: Option<String>,
    /// Put all the drops into one commit, even if the table's `batch` setting is off.
    #[cfg_attr(feature = "cli", arg(long, conflicts_with = "dry_run"))]
    pub batch: bool,
    /// Check and count each drop against the table as it is, and change nothing.
    #[cfg_attr(feature = "cli", arg(long))]
    pub dry_run: bool,
    /// Let through a snapshot that is empty or deletes more than `deletes.max_share`.
    #[cfg_attr(feature = "cli", arg(long))]
    pub allow_deletes: bool,
    /// Let through a drop that changes more than `checks.max_changed_share`.
    #[cfg_attr(feature = "cli", arg(long))]
    pub allow_changes: bool,
    /// Apply a drop that has been applied before.
    #[cfg_attr(feature = "cli", arg(long))]
    pub again: bool,
    /// Retract the drop of this name, and put this one in its place and at its time.
    #[cfg_attr(feature = "cli", arg(long, value_name = "DROP", conflicts_with_all = ["as_of", "split_by", "batch"]))]
    pub replaces: Option<String>,
    /// The Delta version of the replaced drop, if several have its name.
    #[cfg_attr(feature = "cli", arg(long = "version", value_name = "N", requires = "replaces"))]
    pub replaced_version: Option<u64>,
}

/// Which time a clock-timed drop gets.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ArrivalClock {
    Now,
    /// The same, for a drop that the user has named after another. It is the newer one, whatever their files' times.
    NowAfterAnother,
    /// The file's modification time, so that drops that waited in staging keep the time of their delivery.
    WhenModified,
}

impl ArrivalClock {
    /// For the drop at this position among several.
    pub fn at_position(self, position: usize) -> Self {
        if self == Self::Now && position > 0 { Self::NowAfterAnother } else { self }
    }
}
