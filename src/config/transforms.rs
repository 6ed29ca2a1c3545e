//! `transform` and `hash_key`.

use arrow::datatypes::DataType;

use super::section::Section;
use super::table::TableConfig;
use super::written::{FromSetting, from_word};
use crate::base::Result;
use crate::schema::{HashKey, Transform};

impl FromSetting for Transform {
    fn from_setting(value: &toml::Value) -> Result<Self, String> {
        let step = |word: &String| {
            let choices = r#""trim", "lower", "upper", "empty_is_null", "hash""#;
            from_word(word).ok_or_else(|| format!("has \"{word}\", which is not one of {choices}"))
        };
        let steps = Vec::from_setting(value)?.iter().map(step).collect::<Result<_, _>>()?;
        Ok(Self { steps, key: None, passes_hashes: false })
    }
}

/// Gives the transforms their key, and refuses what cannot work.
pub(super) fn settle_transforms(table: &mut TableConfig, section: &Section) -> Result<()> {
    table.transform.retain(|(_, transform)| !transform.steps.is_empty());
    for (name, _) in &table.transform {
        let mut timing = table.time.column.iter().chain(&table.time.tiebreak).chain(&table.deletes.column);
        if timing.any(|column| column == name) || table.columns.contains(name) {
            let problem = format!(
                "names `{name}`, which is a time, a tiebreak, a deletion mark or a history column. Remove it"
            );
            return Err(section.error("transform", problem));
        }
        if table.hashes(name) && table.types.iter().any(|(typed, to)| typed == name && *to != DataType::Utf8)
        {
            return Err(section
                .error("types", format!("names `{name}`, which is hashed and so is a string. Remove it")));
        }
    }
    for (name, transform) in table.transform.iter_mut().filter(|(_, transform)| transform.hashes()) {
        let Some(secret) = &table.hash_key else {
            let problem = format!(
                "is required, since `{name}` is hashed. Add hash_key = \"${{HASH_KEY}}\", and set that variable to a long random secret"
            );
            return Err(section.error("hash_key", problem));
        };
        if table.staging.location.is_some() && table.staging.source.is_none() && !section.has("after_apply") {
            let problem = format!(
                "must be written out, since `{name}` is hashed and the drops have its clear values. Set it to \"delete\", or to \"archive\" or \"keep\" if they may stay"
            );
            return Err(section.error("after_apply", problem));
        }
        transform.key = Some(HashKey::new(&secret.0));
    }
    Ok(())
}
