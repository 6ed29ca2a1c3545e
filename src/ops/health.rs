//! Judges whether a table is well, for `status`, the page, the metrics and the webhook alike.

use std::fmt;

use crate::base::counted;
use crate::config::TableConfig;
use crate::inbox::RejectionCount;

/// What is known of a table.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Vitals {
    pub is_faulty: bool,
    pub is_held: bool,
    pub is_overdue: bool,
    /// Whether its database keeps more log for annals than `max_lag`.
    pub is_behind: bool,
    pub rejected: usize,
    pub undone: usize,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Trouble {
    Faulty,
    Held,
    Undone(usize),
    Behind,
    Overdue,
    Rejected(usize),
}

/// Whether later drops wait for a rejected or an undone one.
pub fn is_held(config: &TableConfig, rejected: RejectionCount, undone: usize) -> bool {
    rejected.holds_table || (undone > 0 && config.staging.waits_for_undone())
}

impl Vitals {
    /// The worst first. A table that is well has none.
    pub fn troubles(self) -> Vec<Trouble> {
        let all = [
            self.is_faulty.then_some(Trouble::Faulty),
            self.is_held.then_some(Trouble::Held),
            (self.undone > 0).then_some(Trouble::Undone(self.undone)),
            self.is_behind.then_some(Trouble::Behind),
            self.is_overdue.then_some(Trouble::Overdue),
            (self.rejected > 0).then_some(Trouble::Rejected(self.rejected)),
        ];
        all.into_iter().flatten().collect()
    }
}

impl Trouble {
    pub fn name(self) -> &'static str {
        match self {
            Self::Faulty => "faulty",
            Self::Held => "held",
            Self::Undone(_) => "undone",
            Self::Behind => "behind",
            Self::Overdue => "overdue",
            Self::Rejected(_) => "rejected",
        }
    }
}

impl fmt::Display for Trouble {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::Undone(drops) | Self::Rejected(drops) => {
                out.write_str(&counted(drops, &format!("{} drop", self.name())))
            }
            _ => out.write_str(self.name()),
        }
    }
}
