//! Where a table or a staging folder is.

use std::fmt;
use std::path::{Component, Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::base::Result;

/// Only the storage layer looks at which kind it is.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Location {
    /// Absolute, with no `.` or `..`.
    Disk(PathBuf),
    /// The prefix has no slash at either end.
    S3 { bucket: String, prefix: String },
}

impl Location {
    /// A relative path is taken from `base`, which is absolute.
    pub fn parse(text: &str, base: &Path) -> Result<Self, String> {
        match text.split_once("://") {
            None if text.trim().is_empty() => Err("it is empty".to_owned()),
            None => Ok(Self::Disk(normalize(&base.join(text)))),
            Some(("file", _)) => {
                let path = url::Url::parse(text).ok().and_then(|url| url.to_file_path().ok());
                path.map(|path| Self::Disk(normalize(&path)))
                    .ok_or_else(|| format!("`{text}` is not a local path"))
            }
            Some(("s3" | "s3a", rest)) => {
                let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
                let is_name = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
                if bucket.is_empty() || !bucket.chars().all(is_name) {
                    return Err("write it as s3://bucket/prefix; keys go in the AWS_* variables".to_owned());
                }
                let prefix = object_store::path::Path::parse(prefix).map_err(|error| error.to_string())?;
                Ok(Self::S3 { bucket: bucket.to_owned(), prefix: prefix.to_string() })
            }
            Some((scheme, _)) => {
                Err(format!("{scheme}:// is not supported. Use a folder or s3://bucket/prefix"))
            }
        }
    }

    pub fn join(&self, name: &str) -> Self {
        match self {
            Self::Disk(path) => Self::Disk(path.join(name)),
            Self::S3 { bucket, prefix } => Self::S3 {
                bucket: bucket.clone(),
                prefix: format!("{prefix}/{name}").trim_start_matches('/').to_owned(),
            },
        }
    }

    /// Its path from a folder, if that holds it.
    pub fn within(&self, folder: &Self) -> Option<String> {
        let (path, folder): (&Path, &Path) = match (self, folder) {
            (Self::Disk(path), Self::Disk(folder)) => (path, folder),
            (Self::S3 { bucket, prefix }, Self::S3 { bucket: other, prefix: folder }) if bucket == other => {
                (prefix.as_ref(), folder.as_ref())
            }
            _ => return None,
        };
        Some(path.strip_prefix(folder).ok()?.to_string_lossy().into_owned())
    }

    /// Whether one holds the other.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.within(other).or_else(|| other.within(self)).is_some()
    }
}

fn normalize(path: &Path) -> PathBuf {
    let mut normal = PathBuf::new();
    for component in path.components() {
        if component == Component::ParentDir {
            // The parent of a symbolic link is that of its target.
            normal = normal.canonicalize().unwrap_or(normal);
            normal.pop();
        } else {
            normal.push(component);
        }
    }
    normal
}

impl fmt::Display for Location {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Disk(path) => path.display().fmt(out),
            Self::S3 { bucket, prefix } if prefix.is_empty() => write!(out, "s3://{bucket}"),
            Self::S3 { bucket, prefix } => write!(out, "s3://{bucket}/{prefix}"),
        }
    }
}
