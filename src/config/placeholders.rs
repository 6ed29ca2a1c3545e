//! The texts of `unchanged`, and the forms that they take in columns of other types.

use serde_json::json;

#[derive(Debug, Clone, Default)]
pub struct Placeholders {
    pub texts: Vec<String>,
    /// As JSON without spaces: each text as a string, as an array's only element, as an array of its bytes, and as a map of it to itself.
    literals: Vec<String>,
}

impl Placeholders {
    pub fn of(texts: &[String]) -> Self {
        let forms =
            |text: &String| [json!(text), json!([text]), json!(text.as_bytes()), json!({ text: text })];
        Self {
            texts: texts.to_vec(),
            literals: texts.iter().flat_map(forms).map(|form| form.to_string()).collect(),
        }
    }

    pub fn has_text(&self, text: &str) -> bool {
        self.texts.iter().any(|placeholder| placeholder == text)
    }

    #[inline]
    pub fn has_literal(&self, literal: &str) -> bool {
        if !literal.starts_with(['[', '{']) {
            return literal.starts_with('"')
                && self.literals.iter().step_by(4).any(|string| string == literal);
        }
        let is_mark = |byte: &u8| !byte.is_ascii_whitespace();
        let mut alike = self.literals.iter().filter(|known| known.as_bytes()[0] == literal.as_bytes()[0]);
        alike.any(|known| known.bytes().filter(is_mark).eq(literal.bytes().filter(is_mark)))
    }

    /// Whether a list or a map with so many members can be a placeholder.
    pub fn has_length(&self, members: usize) -> bool {
        members == 1 || self.texts.iter().any(|text| text.len() == members)
    }
}
