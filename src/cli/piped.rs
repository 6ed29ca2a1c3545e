//! A drop that comes on standard input. It goes to a temporary file, since the engine reads a drop more than once.

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use crate::base::{Error, Result, SpillFile};

/// The drops with that file in the place of `-`, and the folder that the file lasts as long as.
pub fn store(drops: &[PathBuf], name: Option<&str>) -> Result<(Vec<PathBuf>, Option<TempDir>)> {
    let is_piped = |drop: &PathBuf| drop == Path::new("-");
    let name = match (drops.iter().filter(|drop| is_piped(drop)).count(), name) {
        (0, None) => return Ok((drops.to_vec(), None)),
        (1, Some(name)) if Path::new(name).file_name() != Some(name.as_ref()) => {
            return Err(Error::usage(
                "--name must be a file's name without a folder, such as 2026-03-01.csv",
            ));
        }
        (1, Some(name)) if !io::stdin().is_terminal() => name,
        _ => {
            return Err(Error::usage(
                "standard input is one drop, and needs a pipe and a name, as in `… | annals apply TABLE - --name 2026-03-01.csv`",
            ));
        }
    };
    let folder = tempfile::tempdir().map_err(SpillFile::fault)?;
    let path = folder.path().join(name);
    let mut file = std::fs::File::create(&path).map_err(SpillFile::fault)?;
    io::copy(&mut io::stdin().lock(), &mut file).map_err(SpillFile::fault)?;
    Ok((drops.iter().map(|drop| if is_piped(drop) { &path } else { drop }).cloned().collect(), Some(folder)))
}
