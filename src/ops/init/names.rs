//! What a column's name says of its role.

use crate::schema::ColumnName;

const KEY_WORDS: [&str; 9] = ["id", "key", "code", "no", "nr", "number", "sku", "uuid", "pk"];
#[rustfmt::skip]
const CHANGE_WORDS: [&str; 9] = ["updated", "modified", "changed", "effective", "commit", "committed", "lastmodified", "ts", "timestamp"];
const CLOCK_WORDS: [&str; 9] =
    ["at", "time", "date", "datetime", "ms", "epoch", "created", "loaded", "extracted"];
#[rustfmt::skip]
const OPERATIONS: [&str; 16] = [
    "op", "operation", "_change_type", "__op", "__deleted", "_deleted", "deleted", "change_type", "op_type", "cdc_op",
    "cdc_operation", "header__operation", "header__change_oper", "metadata$action", "_fivetran_deleted", "is_deleted",
];

/// Each names a place in a database's log or in a stream.
const LOG_WORDS: [&str; 7] = ["lsn", "scn", "binlog", "gtid", "txid", "xmin", "offset"];
/// These do too, unless another word says that they count something else.
const ORDER_WORDS: [&str; 5] = ["seq", "sequence", "pos", "position", "version"];
#[rustfmt::skip]
const ORDER_QUALIFIERS: [&str; 15] = ["no", "nr", "num", "number", "log", "change", "commit", "stream", "source", "event", "header", "ar", "h", "ab", "cdc"];

/// The tools that add columns to what they deliver, and their words for a delivery.
#[rustfmt::skip]
const DELIVERY_WORDS: [&str; 13] = [
    "airbyte", "fivetran", "sdc", "dlt", "dbt", "etl", "cdc", "kafka", "sync", "synced", "ingest", "ingested", "ingestion",
];
const DELIVERY_NAMES: [&str; 7] =
    ["batch id", "load id", "run id", "extract id", "loaded at", "extracted at", "exported at"];
/// In a feed of changes, these number the changes.
const EVENT_NAMES: [&str; 7] =
    ["event id", "change id", "message id", "transaction id", "tx id", "audit id", "log id"];

pub struct NameWords {
    folded: String,
    words: Vec<String>,
}

impl NameWords {
    /// Words are parted by signs, or by a capital after a small letter.
    pub fn of(name: &ColumnName) -> Self {
        let (mut spaced, mut previous) = (String::new(), ' ');
        for character in name.as_str().chars() {
            spaced.extend((character.is_uppercase() && previous.is_lowercase()).then_some(' '));
            spaced.extend(character.to_lowercase());
            previous = character;
        }
        let words = spaced.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
        Self { folded: name.folded().to_owned(), words: words.map(str::to_owned).collect() }
    }

    fn has(&self, words: &[&str]) -> bool {
        self.words.iter().any(|word| words.contains(&word.as_str()))
    }

    fn is(&self, names: &[&str]) -> bool {
        names.contains(&self.words.join(" ").as_str())
    }

    pub fn is_like_a_key(&self) -> bool {
        self.has(&KEY_WORDS)
    }

    pub fn is_operation(&self) -> bool {
        OPERATIONS.contains(&self.folded.as_str())
    }

    /// Whether its operation may be just a flag that a snapshot's rows have.
    pub fn is_flag(&self) -> bool {
        self.folded == "is_deleted"
    }

    pub fn is_time_of_change(&self) -> bool {
        self.has(&CHANGE_WORDS) && !self.is_position()
    }

    pub fn is_position(&self) -> bool {
        let is_about_order =
            |word: &String| ORDER_WORDS.iter().chain(&ORDER_QUALIFIERS).any(|known| known == word);
        self.has(&LOG_WORDS) || (self.has(&ORDER_WORDS) && self.words.iter().all(is_about_order))
    }

    /// Whether it is about the delivery, and so differs in each one. MongoDB's `_id` is the source's own.
    pub fn is_about_delivery(&self) -> bool {
        let is_added = self.folded.starts_with('_') && self.folded != "_id";
        is_added
            || self.folded.starts_with("metadata$")
            || self.has(&DELIVERY_WORDS)
            || self.is(&DELIVERY_NAMES)
    }

    /// Whether it may identify an entity, and not a change to one or a delivery.
    pub fn may_be_key(&self, is_feed: bool) -> bool {
        let is_time = (self.has(&CHANGE_WORDS) || self.has(&CLOCK_WORDS)) && !self.is_like_a_key();
        !(is_time
            || self.is_operation()
            || self.is_position()
            || self.is_about_delivery()
            || (is_feed && self.is(&EVENT_NAMES)))
    }
}
