//! Matches a drop's columns to the table's, and gives the layout that the table has after it.

use std::mem::discriminant;
use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef, Fields, Schema};

use super::named_columns;
use crate::base::{Error, Result, examples};
use crate::config::{MissingColumns, NewColumns, TableConfig, declared_columns};
use crate::delta::features;
use crate::rules::Mode;
use crate::schema::{ColumnName, FieldChanges, Time, printable, types};
use crate::source::columns::column::{ColumnOrigin, DropColumn};
use crate::source::file::DropFile;
use crate::source::open::drop::OpenDrop;
use crate::state::Manifest;
use crate::table::{HistoryColumns, Layout, MISSING, TableState};

/// How much of a drop's header a message shows.
const LONGEST_LIST: usize = 1000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DropPurpose {
    Apply,
    /// The file brings its own history columns.
    Import,
}

pub struct SchemaPlan {
    pub layout: Layout,
    /// Columns and struct fields of the table that some file of the drop lacks.
    missing: Vec<String>,
    /// Columns that the drop has, and struct fields that it adds.
    present: Vec<String>,
    /// Columns that were added to the key, and that some file lacks.
    assumed: Vec<ColumnName>,
    /// The columns whose type this drop chose.
    inferred: Vec<ColumnName>,
    /// See [`Manifest::row_key`].
    row_key: Vec<String>,
    /// The new columns that this one drop writes in place.
    pub backfilled: Vec<ColumnName>,
    /// Whether a column changes its type, so that every file has to be written again.
    pub retypes: bool,
    pub warnings: Vec<String>,
}

/// The table's columns, as they take in those of a drop.
struct SchemaBuilder<'a> {
    config: &'a TableConfig,
    manifest: &'a Manifest,
    policy: NewColumns,
    /// For a new table, the types that its migrations name.
    declared: Vec<(ColumnName, DataType)>,
    fields: Vec<FieldRef>,
    changes: FieldChanges,
    inferred: Vec<ColumnName>,
    retyped: Vec<ColumnName>,
    warnings: Vec<String>,
}

impl SchemaBuilder<'_> {
    fn take(&mut self, column: &DropColumn) -> Result<()> {
        let (name, grows) = (&column.name, matches!(self.policy, NewColumns::Add | NewColumns::Backfill));
        let known = self.fields.iter().position(|field| ColumnName::of(field) == *name);
        if let Some((_, declared)) =
            self.declared.iter().find(|(declared, _)| declared == name && known.is_none())
        {
            self.fields.push(types::field(name.as_str(), declared.clone()));
            return Ok(());
        }
        // A type that Delta lacks is no obstacle where the table's own type holds the values.
        let arriving =
            delta_type(name, &column.data_type).or_else(|error| known.map(|_| None).ok_or(error))?;
        let gets_zones = self.config.places_zoneless() && self.config.type_for(name).is_none();
        let arriving = if gets_zones { arriving.map(types::with_zones) } else { arriving };
        // A key's column has to be there from the start. Its first values may still change its type.
        let may_be_null_key = self.config.null_keys
            && known.is_none()
            && (self.config.key.contains(name)
                || self.config.is_keyless() && self.manifest.row_key.is_empty());
        match (known, arriving.or(may_be_null_key.then_some(DataType::Utf8))) {
            (Some(at), Some(arriving)) if self.should_retype(&self.fields[at], column, &arriving) => {
                self.fields[at] = types::field(self.fields[at].name(), arriving);
                self.retyped.push(name.clone());
            }
            (Some(at), Some(arriving)) => {
                let field = &self.fields[at];
                let lacked_before = self.changes.missing.len();
                let extended = types::extend(field.data_type(), &arriving, field.name(), &mut self.changes);
                // An object's fields are optional too, and what a file's few objects lack says little.
                if column.is_optional() {
                    self.changes.missing.truncate(lacked_before);
                }
                if self.policy == NewColumns::Backfill && extended != *field.data_type() {
                    return Err(Error::rejected(format!(
                        "column `{name}` has new fields, and only whole columns can be backfilled. Add them with a migration \
                         that widens the column, or set new_columns = \"add\""
                    )));
                }
                if grows {
                    self.fields[at] = types::field(field.name(), extended);
                }
            }
            (None, Some(arriving)) => {
                self.changes.added.push(name.to_string());
                if grows {
                    self.fields.push(types::field(name.as_str(), arriving));
                    self.inferred.push(name.clone());
                }
            }
            (None, None) if self.config.key.contains(name) || self.config.scope.contains(name) => {
                return Err(Error::rejected(format!(
                    "column `{name}` is all NULL and has no type, or the drop has no rows. Begin with a drop that has values in it"
                )));
            }
            (None, None) => {
                self.warnings.push(format!(
                    "column `{name}` is all NULL and has no type; it is left out until a drop has values in it"
                ));
            }
            (Some(_), None) => {}
        }
        Ok(())
    }

    /// Whether the table's column should change to the arriving type. Writers give an all-NULL column an
    /// arbitrary type, so the type of its first real values replaces that.
    fn should_retype(&self, field: &FieldRef, column: &DropColumn, arriving: &DataType) -> bool {
        let family = |of: &DataType| (of.is_numeric(), of.is_temporal(), *of == DataType::Boolean);
        // Text has no type of its own, and takes any that it can.
        let is_other = match arriving.is_nested()
            || matches!(column.origin, ColumnOrigin::File(_) | ColumnOrigin::Durations(..))
        {
            true => field.data_type() != arriving,
            false => *field.data_type() != DataType::Utf8 && family(field.data_type()) != family(arriving),
        };
        // Rows may hold empty lists, which only a list can take over.
        let is_other = is_other
            && (!matches!(field.data_type(), DataType::List(_) | DataType::Map(..))
                || discriminant(field.data_type()) == discriminant(arriving));
        let is_empty = self.manifest.empty_columns.contains(column.name.folded());
        is_other && is_empty && !self.retyped.contains(&column.name) && !column.is_all_null
    }
}

impl SchemaPlan {
    pub fn of(
        drop: &OpenDrop,
        config: &TableConfig,
        base: Option<&TableState>,
        manifest: &Manifest,
        purpose: DropPurpose,
    ) -> Result<Self> {
        check_names(drop, config, purpose)?;
        base.map_or(Ok(()), |base| manifest.check_transforms(config, &base.snapshot.schema))?;
        let kind = manifest.time_type;
        // A table without rows may have come from deletions alone, which lack most columns.
        let is_settled = base.is_some() && (manifest.rows > 0 || !manifest.migrations.is_empty());
        let mut table = SchemaBuilder {
            config,
            manifest,
            policy: if is_settled { config.new_columns } else { NewColumns::Add },
            declared: if base.is_none() { declared_columns(config) } else { Vec::new() },
            fields: base.map(|base| base.snapshot.schema.fields().to_vec()).unwrap_or_default(),
            changes: FieldChanges::default(),
            inferred: Vec::new(),
            retyped: Vec::new(),
            warnings: drop.warnings.clone(),
        };
        for part in &drop.parts {
            for column in part.columns.iter().filter(|column| config.stores(&column.name)) {
                // In a folder, the type comes from a file that has values.
                let has_values =
                    |other: &DropFile| other.column(&column.name).is_some_and(|column| !column.is_all_null);
                let better =
                    column.is_all_null.then(|| drop.parts.iter().find(|other| has_values(other))).flatten();
                table.take(better.and_then(|part| part.column(&column.name)).unwrap_or(column))?;
            }
        }
        let SchemaBuilder { policy, declared, mut fields, changes, inferred, retyped, mut warnings, .. } =
            table;
        if policy == NewColumns::Reject && !changes.added.is_empty() {
            return Err(Error::rejected(format!(
                "the table has no column {}, and `new_columns` is \"reject\". Remove it from the drop, `exclude` it, or set \
                 new_columns = \"add\"",
                quoted(&changes.added)
            )));
        }
        // JSON leaves out what is NULL. But a field that all records lack was probably renamed if a new one has come, and
        // a snapshot without it would blank the column for every key.
        let is_json = |part: &DropFile| part.columns.iter().any(DropColumn::is_optional);
        let has_new_column = drop.names().into_iter().any(|name| changes.added.contains(&name.to_string()));
        let may_leave_out = |part: &DropFile, name: &ColumnName| {
            let blanks_values =
                config.mode == Mode::Snapshot && !manifest.empty_columns.contains(name.folded());
            is_json(part) && (drop.type_of(name).is_some() || !(has_new_column || blanks_values))
        };
        let lacks = |name: &ColumnName| {
            config.stores(name)
                && !config.times_only_changes(name)
                && drop.parts.iter().any(|part| part.column(name).is_none() && !may_leave_out(part, name))
        };
        let absent =
            fields.iter().map(|field| ColumnName::of(field)).filter(lacks).map(|name| name.to_string());
        let missing: Vec<String> = absent.chain(changes.missing).collect();
        let awaited =
            declared.into_iter().filter(|(name, _)| drop.type_of(name).is_none() && config.stores(name));
        fields.extend(awaited.map(|(name, data_type)| types::field(name.as_str(), data_type)));
        let schema = match base {
            Some(_) => Arc::new(Schema::new(fields)),
            None => HistoryColumns::new(&config.columns, kind)?.schema_with(fields),
        };
        let mut hidden = hidden_tiebreaks(drop, config, manifest, &schema)?;
        let has_optional = drop.parts.iter().any(is_json);
        let keeps_some =
            config.missing_columns == MissingColumns::Keep && (has_optional || !missing.is_empty());
        if (keeps_some || config.has_unchanged_cells())
            && ColumnName::new(MISSING).position(&hidden).is_none()
        {
            hidden = hidden.iter().cloned().chain([types::field(MISSING, DataType::Utf8)]).collect();
        }
        let backfilled = if policy == NewColumns::Backfill { inferred.clone() } else { Vec::new() };
        let mut layout = Layout::new(&config.backfilling(&backfilled), schema, &hidden, manifest)?;
        if let Some(base) = base {
            layout.text_lengths = features::text_lengths(&base.snapshot, &layout.values)?;
        }
        check_row_key(drop, config, &layout)?;
        let assumed = drop.parts.iter().flat_map(|part| &part.columns).filter(|column| column.is_assumed);
        let assumed: Vec<ColumnName> = assumed.map(|column| column.name.clone()).collect();
        let present = drop.names().into_iter().filter(|name| !assumed.contains(name));
        let present = present.map(ColumnName::to_string).chain(changes.added).collect();
        warnings.extend(config.unknown_columns(|name| is_known(name, drop, manifest, &layout)));
        let row_key = layout
            .key
            .iter()
            .filter(|_| config.is_keyless())
            .map(|at| ColumnName::of(layout.values.field(*at)).folded().to_owned())
            .collect();
        Ok(Self {
            layout,
            row_key,
            missing,
            present,
            assumed,
            inferred,
            backfilled,
            retypes: !retyped.is_empty(),
            warnings,
        })
    }

    /// Whether the drop lacks a column of the table.
    pub fn is_partial(&self) -> bool {
        !self.missing.is_empty()
    }

    /// Only data from before a column was added to the key may lack it. `latest` is `None` if the data's time is not known.
    pub fn check_assumed_keys(&self, manifest: &Manifest, latest: Option<Time>) -> Result<()> {
        let is_due = |name: &&ColumnName| {
            let since = manifest.columns_since.get(name.folded()).filter(|since| **since < Time::MAX);
            since.is_some_and(|since| latest.is_none_or(|latest| latest >= *since))
        };
        self.assumed.iter().find(is_due).map_or(Ok(()), |name| {
            Err(Error::rejected_plainly(format!(
                "there is no column `{name}`, which `key` names, and drops of its time have had it. Add it, or `rename` a column to it"
            )))
        })
    }

    /// Rejects a drop that lacks columns which it must have. It is not called for a drop of deletions alone.
    /// `latest` is the time of the drop's newest data.
    pub fn check_missing(
        &self,
        drop: &OpenDrop,
        config: &TableConfig,
        manifest: &Manifest,
        latest: Time,
    ) -> Result<()> {
        let predates = |path: &str| {
            let since = |path: &str| manifest.columns_since.get(ColumnName::new(path).folded());
            let enclosing = path.rmatch_indices('.').map(|(at, _)| &path[..at]);
            std::iter::once(path).chain(enclosing).find_map(since).is_some_and(|since| latest < *since)
        };
        let is_known = |name: &ColumnName| is_known(name, drop, manifest, &self.layout);
        let added: Vec<String> = self.inferred.iter().map(ToString::to_string).collect();
        named_columns::check(drop, config, manifest, &added, is_known)?;
        for name in config.track.iter().flatten().filter(|name| !predates(name.as_str())) {
            if name.position(self.layout.values.fields()).is_none() && drop.type_of(name).is_none() {
                return Err(lacks_column(drop, config, name, "track"));
            }
        }
        let mut missing: Vec<String> = self.missing.iter().filter(|path| !predates(path)).cloned().collect();
        missing.dedup();
        if let Some(name) = config
            .track
            .iter()
            .flatten()
            .find(|name| missing.iter().any(|path| ColumnName::new(path) == **name))
        {
            return Err(lacks_column(drop, config, name, "track"));
        }
        // Only a whole column can keep its value.
        let is_column = |path: &String| ColumnName::new(path).position(self.layout.schema.fields()).is_some();
        missing.retain(|path| config.missing_columns != MissingColumns::Keep || !is_column(path));
        if missing.is_empty() || config.missing_columns == MissingColumns::Null {
            return Ok(());
        }
        Err(Error::rejected_plainly(format!(
            "the drop lacks the table's column {}. Add it, `rename` the column that replaced it, or set `missing_columns` to \"null\" or, for whole columns, \"keep\"",
            quoted(&missing)
        )))
    }

    /// Records the drop's columns, and the types that only `_annals/` holds. `has_values` is asked about
    /// columns of the layout's values. A column that only late drops have is not asked of later ones.
    pub fn record(
        &self,
        config: &TableConfig,
        manifest: &mut Manifest,
        earliest: Option<Time>,
        is_late: bool,
        has_values: impl Fn(usize) -> bool,
    ) -> Result<()> {
        let values = self.layout.values.fields();
        let raw = self.layout.raw_durations.iter().map(|at| ColumnName::of(&values[*at]).folded().to_owned());
        manifest.raw_durations = Some(raw.collect());
        manifest.row_key = self.row_key.clone();
        manifest.record_transforms(config);
        manifest.empty_columns.extend(self.inferred.iter().map(|name| name.folded().to_owned()));
        manifest.empty_columns.retain(|name| {
            !ColumnName::new(name).position(self.layout.values.fields()).is_some_and(&has_values)
        });
        for (path, earliest) in self.present.iter().zip(earliest.into_iter().cycle()) {
            let since =
                manifest.columns_since.entry(ColumnName::new(path).folded().to_owned()).or_insert(Time::MAX);
            if !is_late || *since < Time::MAX {
                *since = earliest.min(*since);
            }
        }
        manifest.set_hidden_fields(self.layout.hidden())
    }
}

/// For `key = "*"`, every tracked column is in the key, which the first drop has fixed.
fn check_row_key(drop: &OpenDrop, config: &TableConfig, layout: &Layout) -> Result<()> {
    let tracked = layout.tracked.iter().map(|at| ColumnName::of(layout.values.field(*at)));
    match tracked.filter(|_| config.is_keyless()).find(|name| drop.type_of(name).is_some()) {
        Some(name) => Err(Error::rejected(format!(
            "column `{name}` is tracked, but is not among those that the first drop made the key of `key = \"*\"`. Add it to `ignore` or `exclude`, or start a new table"
        ))),
        None if layout.key.is_empty() => {
            Err(Error::rejected("it has no tracked column, of which `key = \"*\"` makes the key. Track one"))
        }
        None => Ok(()),
    }
}

fn quoted(names: &[String]) -> String {
    examples(names.iter().map(|name| format!("`{name}`")), names.len())
}

fn delta_type(name: &ColumnName, source: &DataType) -> Result<Option<DataType>> {
    types::for_delta(source).map_err(|problem| {
        Error::rejected(format!("column `{name}` {problem}. Write it as another type, or `exclude` it"))
    })
}

fn lacks_column(drop: &OpenDrop, config: &TableConfig, name: &ColumnName, setting: &str) -> Error {
    let part = drop.parts.iter().find(|part| part.column(name).is_none()).or(drop.parts.first());
    let has: Vec<&str> =
        part.into_iter().flat_map(|part| &part.columns).map(|column| column.name.as_str()).collect();
    // A first line that has none of the settings' names may be a row.
    let is_header = config.named_columns().iter().any(|(_, named)| drop.type_of(named).is_some());
    let has = if is_header || !config.hides_any() {
        has.join(", ")
    } else {
        "(not shown, since they may be values)".to_owned()
    };
    let error = Error::rejected(format!(
        "there is no column `{name}`, which `{setting}` names. Add it, or `rename` one of these to it: {}",
        printable(&has[..has.floor_char_boundary(LONGEST_LIST)])
    ));
    // In a file without a header, the names are cells.
    let error = error.outlined(format!("there is no column `{name}`, which `{setting}` names"));
    error.in_drop(part.map_or("", |part| &part.label))
}

fn check_names(drop: &OpenDrop, config: &TableConfig, purpose: DropPurpose) -> Result<()> {
    let ends = [config.columns.valid_from.clone(), config.columns.valid_to.clone()];
    let by_purpose: [(&str, &[ColumnName]); 2] = match purpose {
        DropPurpose::Apply => {
            let tiebreak = if config.time.is_tiebreak_optional { &[] } else { &config.time.tiebreak[..] };
            [("time.column", config.time.column.as_slice()), ("time.tiebreak", tiebreak)]
        }
        DropPurpose::Import => [("columns.valid_from", &ends[..1]), ("columns.valid_to", &ends[1..])],
    };
    for (setting, names) in
        [("key", &config.key[..]), ("scope", &config.scope[..])].into_iter().chain(by_purpose)
    {
        if let Some(name) =
            names.iter().find(|name| drop.parts.iter().any(|part| part.column(name).is_none()))
        {
            return Err(lacks_column(drop, config, name, setting));
        }
    }
    let has_other_role = |name: &ColumnName| {
        config.excludes(name) || [&config.time.column, &config.deletes.column].contains(&&Some(name.clone()))
    };
    let clash = config.columns.all().find(|(_, name)| drop.type_of(name).is_some() && !has_other_role(name));
    match clash.filter(|_| purpose == DropPurpose::Apply) {
        Some((setting, name)) => Err(Error::rejected(format!(
            "column `{name}` is named like a history column. Add it to `exclude`, `rename` it, or give `columns.{setting}` another name"
        ))),
        None => Ok(()),
    }
}

/// The tiebreak columns that the table doesn't hold, in the types that they first had.
fn hidden_tiebreaks(
    drop: &OpenDrop,
    config: &TableConfig,
    manifest: &Manifest,
    schema: &Schema,
) -> Result<Fields> {
    let mut hidden = manifest.hidden_fields()?.to_vec();
    for name in &config.time.tiebreak {
        let carried = Layout::hidden_name(name);
        let is_held = name.position(schema.fields()).is_some() && !config.columns.contains(name);
        if !is_held && hidden.iter().all(|field| ColumnName::of(field) != carried) {
            let data_type = drop.type_of(name).map(|found| delta_type(name, found)).transpose()?.flatten();
            hidden.extend(data_type.map(|data_type| types::field(carried.as_str(), data_type)));
        }
    }
    Ok(hidden.into())
}

/// Whether the drop, the table or an earlier drop has the column.
fn is_known(name: &ColumnName, drop: &OpenDrop, manifest: &Manifest, layout: &Layout) -> bool {
    drop.type_of(name).is_some()
        || name.position(layout.schema.fields()).is_some()
        || manifest.columns_since.contains_key(name.folded())
}
