//! Matches a drop's columns to the table's, and gives the layout that the table has after it.

use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef, Fields, Schema};

use super::Opened;
use crate::columns::Name;
use crate::columns::types::{self, FieldChanges};
use crate::config::{MissingColumns, NewColumns, TableConfig};
use crate::error::{Error, Result, examples};
use crate::table::{HistoryColumns, Layout, Manifest, State};
use crate::time::{Time, TimeType};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Apply,
    /// The file brings its own history columns.
    Import,
}

pub struct Shape {
    pub layout: Layout,
    /// Columns and struct fields of the table that some file of the drop lacks.
    missing: Vec<String>,
    /// Columns that the drop has, and struct fields that it adds.
    present: Vec<String>,
    pub warnings: Vec<String>,
}

impl Shape {
    pub fn of(
        drop: &Opened,
        config: &TableConfig,
        base: Option<&State>,
        kind: TimeType,
        purpose: Purpose,
    ) -> Result<Self> {
        check_names(drop, config, purpose)?;
        let history = HistoryColumns::new(&config.columns, kind)?;
        let mut fields: Vec<FieldRef> =
            base.map(|base| base.snapshot.schema.fields().to_vec()).unwrap_or_default();
        // A table without rows may have come from deletions alone, which lack most columns.
        let policy = if base.is_some_and(|base| base.manifest.rows > 0) {
            config.new_columns
        } else {
            NewColumns::Add
        };
        let (mut changes, mut warnings) = (FieldChanges::default(), Vec::new());
        for column in
            drop.parts.iter().flat_map(|part| &part.columns).filter(|column| is_stored(&column.name, config))
        {
            let name = &column.name;
            let known = fields.iter().position(|field| Name::of(field) == *name);
            match (known, delta_type(name, &column.data_type)?) {
                (Some(at), Some(arriving)) => {
                    let extended =
                        types::extend(fields[at].data_type(), &arriving, fields[at].name(), &mut changes);
                    if policy == NewColumns::Add {
                        fields[at] = types::field(fields[at].name(), extended);
                    }
                }
                (None, Some(arriving)) => {
                    changes.added.push(name.to_string());
                    if policy == NewColumns::Add {
                        fields.push(types::field(name.as_str(), arriving));
                    }
                }
                (None, None) if config.key.contains(name) || config.scope.contains(name) => {
                    return Err(Error::rejected(format!(
                        "column `{name}` is all NULL and has no type. Give it values"
                    )));
                }
                (None, None) => warnings.push(format!(
                    "column `{name}` is all NULL and has no type; it joins the table once it has one"
                )),
                (Some(_), None) => {}
            }
        }
        if policy == NewColumns::Reject && !changes.added.is_empty() {
            return Err(Error::rejected(format!(
                "the table has no column {}, and `new_columns` is \"reject\". Remove it from the drop, `exclude` it, or set \
                 new_columns = \"add\"",
                quoted(&changes.added)
            )));
        }
        let schema = if base.is_some() { Arc::new(Schema::new(fields)) } else { history.around(fields) };
        let hidden = hidden_tiebreaks(drop, config, base, &schema)?;
        let layout = Layout::new(config, schema, &hidden, kind)?;
        let lacks = |name: &Name| {
            is_stored(name, config) && drop.parts.iter().any(|part| part.column(name).is_none())
        };
        let absent = layout
            .schema
            .fields()
            .iter()
            .map(|field| Name::of(field))
            .filter(lacks)
            .map(|name| name.to_string());
        let missing = absent.chain(changes.missing).collect();
        let arriving = drop.parts.iter().flat_map(|part| &part.columns).map(|column| column.name.to_string());
        let present = arriving.chain(changes.added).collect();
        warnings.extend(unknown_columns(drop, config, base, &layout));
        Ok(Self { layout, missing, present, warnings })
    }

    /// For a drop that has values, not deletions alone. `latest` is the time of its newest data.
    pub fn check_missing(
        &self,
        drop: &Opened,
        config: &TableConfig,
        manifest: &Manifest,
        latest: Time,
    ) -> Result<()> {
        let predates = |path: &str| {
            let since = |path: &str| manifest.columns_since.get(Name::new(path).folded());
            let enclosing = path.rmatch_indices('.').map(|(at, _)| &path[..at]);
            std::iter::once(path).chain(enclosing).find_map(since).is_some_and(|since| latest < *since)
        };
        for name in config.track.iter().flatten().filter(|name| !predates(name.as_str())) {
            if name.position(self.layout.values.fields()).is_none() && drop.type_of(name).is_none() {
                return Err(lacks_column(drop, name, "track"));
            }
        }
        let mut missing: Vec<String> = self.missing.iter().filter(|path| !predates(path)).cloned().collect();
        missing.dedup();
        if let Some(name) =
            config.track.iter().flatten().find(|name| missing.iter().any(|path| Name::new(path) == **name))
        {
            return Err(lacks_column(drop, name, "track"));
        }
        if missing.is_empty() || config.missing_columns == MissingColumns::Null {
            return Ok(());
        }
        Err(Error::rejected(format!(
            "the drop lacks the table's column {}. Add it, `rename` the column that replaced it, or set missing_columns = \"null\"",
            quoted(&missing)
        )))
    }

    /// Records the drop's columns, and the tiebreak types that only `_annals/` holds.
    pub fn record(&self, manifest: &mut Manifest, earliest: Option<Time>) -> Result<()> {
        for (path, earliest) in self.present.iter().zip(earliest.into_iter().cycle()) {
            let since = manifest.columns_since.entry(Name::new(path).folded().to_owned()).or_insert(earliest);
            *since = earliest.min(*since);
        }
        manifest.set_hidden_fields(self.layout.hidden())
    }
}

fn quoted(names: &[String]) -> String {
    examples(names.iter().map(|name| format!("`{name}`")), names.len())
}

/// Whether a drop's column of this name becomes one of the table's data columns.
pub(super) fn is_stored(name: &Name, config: &TableConfig) -> bool {
    !config.exclude.contains(name)
        && config.deletes.column.as_ref() != Some(name)
        && !config.columns.contains(name)
}

fn delta_type(name: &Name, source: &DataType) -> Result<Option<DataType>> {
    types::for_delta(source).map_err(|problem| {
        Error::rejected(format!("column `{name}` {problem}. Write it as another type, or `exclude` it"))
    })
}

pub(super) fn lacks_column(drop: &Opened, name: &Name, setting: &str) -> Error {
    let part = drop.parts.iter().find(|part| part.column(name).is_none()).or(drop.parts.first());
    let has: Vec<&str> =
        part.into_iter().flat_map(|part| &part.columns).map(|column| column.name.as_str()).collect();
    let error = Error::rejected(format!(
        "there is no column `{name}`, which `{setting}` names. Add it, or `rename` one of these to it: {}",
        crate::columns::printable(&has.join(", "))
    ));
    super::rejecting(part.map_or("", |part| &part.label), error)
}

fn check_names(drop: &Opened, config: &TableConfig, purpose: Purpose) -> Result<()> {
    let ends = [config.columns.valid_from.clone(), config.columns.valid_to.clone()];
    let own: [(&str, &[Name]); 2] = match purpose {
        Purpose::Apply => {
            [("time.column", config.time.column.as_slice()), ("time.tiebreak", &config.time.tiebreak)]
        }
        Purpose::Import => [("columns.valid_from", &ends[..1]), ("columns.valid_to", &ends[1..])],
    };
    for (setting, names) in [("key", &config.key[..]), ("scope", &config.scope[..])].into_iter().chain(own) {
        if let Some(name) =
            names.iter().find(|name| drop.parts.iter().any(|part| part.column(name).is_none()))
        {
            return Err(lacks_column(drop, name, setting));
        }
    }
    let has_other_role = |name: &Name| {
        config.exclude.contains(name)
            || [&config.time.column, &config.deletes.column].contains(&&Some(name.clone()))
    };
    let clash = config.columns.all().find(|(_, name)| drop.type_of(name).is_some() && !has_other_role(name));
    match clash.filter(|_| purpose == Purpose::Apply) {
        Some((setting, name)) => Err(Error::rejected(format!(
            "column `{name}` is named like a history column. Add it to `exclude`, `rename` it, or give `columns.{setting}` another name"
        ))),
        None => Ok(()),
    }
}

/// The tiebreak columns that the table doesn't hold, in the types that they first had.
fn hidden_tiebreaks(
    drop: &Opened,
    config: &TableConfig,
    base: Option<&State>,
    schema: &Schema,
) -> Result<Fields> {
    let mut hidden = base.map(|base| base.manifest.hidden_fields()).transpose()?.unwrap_or_default().to_vec();
    for name in &config.time.tiebreak {
        let carried = Layout::hidden_name(name);
        let is_held = name.position(schema.fields()).is_some() && !config.columns.contains(name);
        if !is_held && hidden.iter().all(|field| Name::of(field) != carried) {
            let data_type = drop.type_of(name).map(|found| delta_type(name, found)).transpose()?.flatten();
            hidden.extend(data_type.map(|data_type| types::field(carried.as_str(), data_type)));
        }
    }
    Ok(hidden.into())
}

fn unknown_columns(
    drop: &Opened,
    config: &TableConfig,
    base: Option<&State>,
    layout: &Layout,
) -> Vec<String> {
    let is_known = |name: &Name| {
        drop.type_of(name).is_some()
            || name.position(layout.schema.fields()).is_some()
            || base.is_some_and(|base| base.manifest.columns_since.contains_key(name.folded()))
    };
    config.unknown_columns(is_known)
}
