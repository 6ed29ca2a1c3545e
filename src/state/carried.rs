//! A list that each manifest carries on from the last. Once it is long it gets a file of its own, so that a commit which
//! leaves it alone does not write it again.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize, Serializer};

use super::attempt::Attempt;
use super::checksums::Checksums;
use super::names::LISTS_FOLDER;
use crate::base::{Error, Result};
use crate::storage::Store;

/// A longer list is worth the request that its own file takes.
const MOST_BYTES_IN_MANIFEST: usize = 4096;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(from = "StoredForm<T>", bound = "T: DeserializeOwned + Default")]
pub struct Carried<T> {
    /// Empty until a list that has a file is [loaded](Self::load).
    value: Arc<T>,
    /// `None` for a list that is short, or has changed since it was stored.
    file: Option<ListFile>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
struct ListFile {
    path: String,
    checksums: Checksums,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum StoredForm<T> {
    InManifest(T),
    InFile(ListFile),
}

impl<T: Default> From<StoredForm<T>> for Carried<T> {
    fn from(stored: StoredForm<T>) -> Self {
        match stored {
            StoredForm::InManifest(value) => Self { value: Arc::new(value), file: None },
            StoredForm::InFile(file) => Self { value: Arc::default(), file: Some(file) },
        }
    }
}

impl<T: Serialize> Serialize for Carried<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.file {
            Some(file) => file.serialize(serializer),
            None => T::serialize(&self.value, serializer),
        }
    }
}

impl<T: Serialize + DeserializeOwned> Carried<T> {
    pub fn load(&mut self, store: &Store) -> Result<()> {
        if let Some(ListFile { path, checksums }) = &self.file {
            let value = serde_json::from_slice(&checksums.read(store, path)?);
            self.value = Arc::new(value.map_err(|error| store.damaged(path).caused_by(error))?);
        }
        Ok(())
    }

    pub fn store_if_long(&mut self, attempt: &Attempt) -> Result<()> {
        if self.file.is_some() {
            return Ok(());
        }
        let bytes = serde_json::to_vec(&*self.value).map_err(Error::bug_by)?;
        if bytes.len() > MOST_BYTES_IN_MANIFEST {
            let file =
                ListFile { path: attempt.new_path(LISTS_FOLDER, ".json"), checksums: Checksums::of(&bytes) };
            attempt.put(&file.path, bytes.into())?;
            self.file = Some(file);
        }
        Ok(())
    }

    pub fn file(&self) -> Option<(&str, &Checksums)> {
        self.file.as_ref().map(|file| (file.path.as_str(), &file.checksums))
    }
}

impl<T> Deref for Carried<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T: Clone> DerefMut for Carried<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.file = None;
        Arc::make_mut(&mut self.value)
    }
}
