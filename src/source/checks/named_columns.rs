//! Rejects a drop in which a column that a setting names seems to have another name. The setting would then do nothing.

use crate::base::{Error, Result, nearest};
use crate::config::TableConfig;
use crate::schema::{ColumnName, printable};
use crate::source::open::drop::OpenDrop;
use crate::state::Manifest;

/// `added` are the columns that the drop is the first to have. `is_known` says whether it, or any drop before it, has a column.
pub fn check(
    drop: &OpenDrop,
    config: &TableConfig,
    manifest: &Manifest,
    added: &[String],
    is_known: impl Fn(&ColumnName) -> bool,
) -> Result<()> {
    let is_lacked = |(_, name): &&(_, ColumnName)| !is_known(name) && !config.may_lack(name);
    if manifest.drops.standing() == 0
        && let Some((setting, name)) = config.required_columns.iter().find(is_lacked)
    {
        let hint = printable(&nearest(name.as_str(), drop.names().into_iter().map(ColumnName::as_str)));
        let stored = if *setting == "skip_rows" { "the rows" } else { "the column" };
        return Err(Error::rejected(format!(
            "`{setting}` names the column `{name}`, which this first drop lacks, and a typing error would store {stored}. \
             Correct the name, or list it in `optional_columns`{hint}"
        )));
    }
    let named = config.named_columns();
    let is_unnamed = |other: &&ColumnName| named.iter().all(|(_, name)| name != other);
    for (setting, name) in
        named.iter().filter(|(_, name)| drop.type_of(name).is_none() && !config.may_lack(name))
    {
        let is_near = |other: &&ColumnName| strsim::damerau_levenshtein(other.folded(), name.folded()) == 1;
        if !is_known(name)
            && let Some(near) = drop.names().into_iter().filter(is_unnamed).find(is_near)
        {
            return Err(Error::rejected(format!(
                "`{setting}` names the column `{name}`, which no drop has had, and this one has `{near}`. Correct the name, or list it \
                 in `optional_columns`"
            )));
        }
        // Nothing else need miss these.
        let is_unmissed = ["exclude", "deletes.column", "skip_rows"].contains(&setting.as_str())
            || (setting == "transform" && config.hashes(name));
        let new = added.iter().find(|other| is_unnamed(&&ColumnName::new(other)));
        if let Some(new) = new.filter(|_| is_unmissed && manifest.columns_since.contains_key(name.folded())) {
            return Err(Error::rejected(printable(&format!(
                "it lacks the column `{name}`, which `{setting}` names, and has the new column `{new}`. If that is its new name, \
                 `rename` it back. Otherwise list `{name}` in `optional_columns`"
            ))));
        }
    }
    Ok(())
}
