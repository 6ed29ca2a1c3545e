//! What `transform` does to a column's text.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, StringArray, StringBuilder};
use ring::hmac;
use serde::{Deserialize, Serialize};

const HASH_DIGITS: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TransformStep {
    Trim,
    Lower,
    Upper,
    EmptyIsNull,
    /// HMAC-SHA-256, in lower-case hexadecimal digits.
    Hash,
}

#[derive(Debug, Clone)]
pub struct HashKey(Arc<hmac::Key>);

impl HashKey {
    pub fn new(secret: &str) -> Self {
        Self(Arc::new(hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes())))
    }

    /// Tells it from another key. No text has this hash, since the bytes are not UTF-8.
    pub fn fingerprint(&self) -> String {
        let mut digits = String::new();
        self.hash(b"\xFFfingerprint", &mut digits);
        digits[..16].to_owned()
    }

    fn hash(&self, bytes: &[u8], out: &mut String) {
        data_encoding::HEXLOWER.encode_append(hmac::sign(&self.0, bytes).as_ref(), out);
    }
}

#[derive(Debug, Clone)]
pub struct Transform {
    pub steps: Vec<TransformStep>,
    /// Without one, a value that would be hashed is NULL.
    pub key: Option<HashKey>,
    /// Whether a value that has the form of a hash is one already, as where a table's own values are given back to it.
    pub passes_hashes: bool,
}

impl Transform {
    pub fn hashes(&self) -> bool {
        self.steps.contains(&TransformStep::Hash)
    }

    /// `texts` is a column of strings.
    pub fn apply(&self, texts: &ArrayRef) -> ArrayRef {
        let texts: &StringArray = texts.as_string();
        let bytes = if self.hashes() { HASH_DIGITS * texts.len() } else { texts.value_data().len() };
        let mut done = StringBuilder::with_capacity(texts.len(), bytes);
        let mut buffers = Default::default();
        texts
            .iter()
            .for_each(|text| done.append_option(text.and_then(|text| self.of_text(text, &mut buffers))));
        Arc::new(done.finish())
    }

    /// For a value that a person has typed, which may be a clear one or a hash that the table has shown.
    pub fn of_typed(&self, text: &str) -> Option<String> {
        Self { passes_hashes: true, ..self.clone() }.of_text(text, &mut Default::default()).map(str::to_owned)
    }

    fn of_text<'a>(&self, text: &str, [value, next]: &'a mut [String; 2]) -> Option<&'a str> {
        let is_hash = || {
            text.len() == HASH_DIGITS && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
        };
        let steps = if self.passes_hashes && self.hashes() && is_hash() { &[][..] } else { &self.steps };
        text.clone_into(value);
        for step in steps {
            match step {
                TransformStep::Trim => {
                    value.truncate(value.trim_end().len());
                    value.drain(..value.len() - value.trim_start().len());
                }
                TransformStep::Lower if value.is_ascii() => value.make_ascii_lowercase(),
                TransformStep::Upper if value.is_ascii() => value.make_ascii_uppercase(),
                TransformStep::Lower => *value = value.to_lowercase(),
                TransformStep::Upper => *value = value.to_uppercase(),
                TransformStep::EmptyIsNull if value.is_empty() => return None,
                TransformStep::EmptyIsNull => {}
                TransformStep::Hash => {
                    next.clear();
                    self.key.as_ref()?.hash(value.as_bytes(), next);
                    std::mem::swap(value, next);
                }
            }
        }
        Some(value)
    }
}

#[cfg(test)]
mod tests {
    use super::TransformStep::*;
    use super::*;

    fn of(steps: &[TransformStep], text: &str) -> Option<String> {
        Transform { steps: steps.to_vec(), key: Some(HashKey::new("Jefe")), passes_hashes: false }
            .of_typed(text)
    }

    #[test]
    fn steps_apply_in_order_and_to_any_alphabet() {
        assert_eq!(of(&[Trim, Lower], "\u{a0} ÅSA@Example.org\t").unwrap(), "åsa@example.org");
        assert_eq!(of(&[Upper], "straße").unwrap(), "STRASSE");
        assert_eq!(of(&[Trim, EmptyIsNull, Hash], "  "), None);
        assert_eq!(of(&[EmptyIsNull, Trim], "  ").unwrap(), "");
    }

    /// The second test case of RFC 4231.
    #[test]
    fn a_hash_is_hmac_sha_256_and_a_typed_one_is_not_hashed_again() {
        let hash = "5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843";
        assert_eq!(of(&[Hash], "what do ya want for nothing?").unwrap(), hash);
        assert_eq!(of(&[Upper, Hash], hash).unwrap(), hash);
    }
}
