//! Updates that change the table's key. Debezium splits only a change of the primary key into a deletion and an insertion.
//!
//! Few files have any. So a drop is first read as if it had none, and is opened again with this search if that turns out wrong.

use arrow::datatypes::DataType;
use rayon::prelude::*;
use roaring::RoaringBitmap;

use crate::base::Result;
use crate::config::TableConfig;
use crate::source::columns::column::{ColumnOrigin, DropColumn};
use crate::source::columns::origins;
use crate::source::file::DropFile;

/// The deletions of the keys that a file's updates replace, as a further file. `None` if there are none.
pub fn deletions(file: &DropFile, config: &TableConfig) -> Result<Option<DropFile>> {
    let unmerged = |column: &DropColumn| {
        let old =
            column.fallback.as_deref().filter(|old| !old.must_agree && config.key.contains(&column.name))?;
        Some([DropColumn { fallback: None, encoding: None, is_typed: false, ..column.clone() }, old.clone()])
    };
    let pairs: Vec<DropColumn> = file.columns.iter().filter_map(unmerged).flatten().collect();
    let Some(operation) = config.deletes.column.as_ref().filter(|_| !pairs.is_empty()) else {
        return Ok(None);
    };
    let in_group = |group: usize| {
        let (mut changed, mut first) = (RoaringBitmap::new(), file.rows.offset_of(group));
        for cells in file.read(group, &pairs.iter().collect::<Vec<_>>(), None)? {
            let cells = cells?;
            let by_column = pairs.iter().step_by(2).zip(cells.chunks(2));
            for (column, pair) in by_column.filter(|(_, pair)| pair[0].data_type() == pair[1].data_type()) {
                // Keys that a transform makes equal are one key.
                let transformed =
                    |cells| column.transform.as_ref().and_then(|_| column.read(cells, &DataType::Utf8).ok());
                let (new, old) = transformed(&pair[0])
                    .zip(transformed(&pair[1]))
                    .unwrap_or((pair[0].clone(), pair[1].clone()));
                changed.extend(origins::differing(&new, &old)?.set_indices().map(|row| (first + row) as u32));
            }
            first += cells[0].len();
        }
        Ok(changed)
    };
    let changed = file.rows.groups().into_par_iter().map(in_group).collect::<Result<Vec<_>>>()?;
    let changed: RoaringBitmap = changed.into_iter().flatten().collect();
    if changed.is_empty() {
        return Ok(None);
    }
    let mut deletions =
        DropFile { places: file.places.only(&changed), rows: file.rows.only(changed), ..file.clone() };
    for column in &mut deletions.columns {
        if column.name == *operation {
            *column = DropColumn::new(
                operation.clone(),
                column.data_type.clone(),
                ColumnOrigin::Folder(Some("d".to_owned())),
            );
        } else if let Some(old) = column.fallback.take() {
            let new =
                DropColumn { path: column.path.clone(), origin: column.origin.clone(), ..(*old).clone() };
            column.path = old.path;
            match (&mut column.origin, old.origin) {
                (ColumnOrigin::Text(at, _), ColumnOrigin::Text(old, _) | ColumnOrigin::File(old)) => {
                    *at = old
                }
                (origin, old) => *origin = old,
            }
            column.fallback = config.key.contains(&column.name).then(|| Box::new(new));
        }
    }
    Ok(Some(deletions))
}
