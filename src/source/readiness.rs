//! In which order drops are taken, and when one is complete.

use std::path::Path;
use std::time::Duration;

use super::file::is_parquet;
use crate::base::{ErrorKind, Result};
use crate::config::{StagingSettings, TableConfig};
use crate::parquet::ParquetFile;
use crate::schema::{TimeAxis, TimeType};
use crate::storage::FileSet;

/// Oldest first: by the time in the name, else by modification time, and then by natural name order.
pub fn sort(sources: Vec<FileSet>, config: &TableConfig) -> Vec<FileSet> {
    let axis = TimeAxis { kind: TimeType::Timestamp, zone: config.time.zone };
    let time = |source: &FileSet| {
        let in_name = config.time.name_format.as_ref().and_then(|format| format.find(&source.name, axis));
        in_name.unwrap_or(source.modified.timestamp_micros())
    };
    let mut timed: Vec<(i64, FileSet)> = sources.into_iter().map(|source| (time(&source), source)).collect();
    timed.sort_by(|(a_time, a), (b_time, b)| {
        a_time.cmp(b_time).then_with(|| natord::compare(&a.name, &b.name)).then(a.name.cmp(&b.name))
    });
    timed.into_iter().map(|(_, source)| source).collect()
}

/// What a drop that has been the same for `unchanged` still waits for, if anything.
pub fn waits_for(source: &FileSet, rules: &StagingSettings, unchanged: Duration) -> Result<Option<String>> {
    let settling = || {
        (unchanged < rules.settle)
            .then(|| format!("staying unchanged for {}", humantime::format_duration(rules.settle)))
    };
    if source.is_folder {
        return Ok(match &rules.marker {
            Some(marker) if source.files.iter().any(|file| file.path == Path::new(marker)) => None,
            Some(marker) => Some(format!("its marker file `{marker}`")),
            None => settling(),
        });
    }
    let Some(blob) = source.files.first().map(|file| source.blob(file)) else { return Ok(None) };
    let opened = is_parquet(&source.name, &*blob)
        .and_then(|is_parquet| is_parquet.then(|| ParquetFile::has_footer(&*blob)).transpose());
    match opened {
        Ok(Some(true)) => Ok(None),
        Ok(Some(false)) => Ok(Some("a whole Parquet footer".to_owned())),
        Ok(None) => Ok(settling()),
        Err(error) if error.kind() == ErrorKind::Rejected => Ok(Some("permission to read it".to_owned())),
        Err(error) => Err(error),
    }
}
