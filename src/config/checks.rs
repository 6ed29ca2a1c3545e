//! `[tables.X.checks]`: what a drop must satisfy.

use super::section::Section;
use crate::base::Result;

#[derive(Debug, Clone)]
pub struct CheckSettings {
    pub max_changed_share: Option<f64>,
}

impl CheckSettings {
    pub fn read(mut section: Section) -> Result<Self> {
        section.allow(&["max_changed_share"])?;
        Ok(Self { max_changed_share: section.share("max_changed_share")? })
    }
}
