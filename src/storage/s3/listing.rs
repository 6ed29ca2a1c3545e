//! Makes a page of an S3 listing fit for `object_store`, which takes keys for paths.
//!
//! It would take the folder marker `a/` for a file `a`, and fail the whole listing over a key such as `a//b`.

use quick_xml::escape::{escape, unescape};

use crate::storage::backend::UNREACHABLE;

/// Leaves out folder markers, and marks each part of a key that no path can have as [`UNREACHABLE`].
pub fn tidy(page: &str) -> String {
    let page = rewrite(page, "Contents", &|object| {
        let is_marker = object.contains("/</Key>") && object.contains("<Size>0</Size>");
        (!is_marker).then(|| rewrite(object, "Key", &|key| Some(as_path(key))))
    });
    let folder = |prefix: &str| Some(as_path(prefix.strip_suffix('/').unwrap_or(prefix)) + "/");
    rewrite(&page, "CommonPrefixes", &|entry| Some(rewrite(entry, "Prefix", &folder)))
}

/// Replaces the content of each element of this name, or with `None` removes the element. Text in XML cannot
/// hold a `<`, so a tag is never mistaken.
fn rewrite(xml: &str, name: &str, content: &dyn Fn(&str) -> Option<String>) -> String {
    let (open, close) = (format!("<{name}>"), format!("</{name}>"));
    let (mut rewritten, mut rest) = (String::with_capacity(xml.len()), xml);
    while let Some((before, from)) = rest.split_once(&open)
        && let Some((inner, after)) = from.split_once(&close)
    {
        rewritten.push_str(before);
        rewritten.extend(content(inner).map(|inner| format!("{open}{inner}{close}")));
        rest = after;
    }
    rewritten + rest
}

fn as_path(escaped_key: &str) -> String {
    let part = |name: &str| match name.is_empty() || object_store::path::PathPart::parse(name).is_err() {
        true => format!("{UNREACHABLE}{}", name.escape_debug()),
        false => name.to_owned(),
    };
    let key = unescape(escaped_key).unwrap_or(escaped_key.into());
    escape(key.split('/').map(part).collect::<Vec<_>>().join("/")).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn object(key: &str, size: usize) -> String {
        format!("<Contents><Key>{key}</Key><Size>{size}</Size></Contents>")
    }

    #[test]
    fn markers_go_and_ordinary_keys_stay() {
        let kept = object("in/a &amp; b", 0) + "<CommonPrefixes><Prefix>in/d/</Prefix></CommonPrefixes>";
        assert_eq!(
            tidy(&format!("<Prefix>in/</Prefix>{}{kept}", object("in/d/", 0))),
            format!("<Prefix>in/</Prefix>{kept}")
        );
    }

    #[test]
    fn a_key_that_is_no_path_is_listed_as_unreachable() {
        for (key, path) in
            [("d//a", "d/?/a"), ("d/../a", "d/?../a"), ("d/a&#10;b", "d/?a\\nb"), ("d/", "d/?")]
        {
            assert_eq!(tidy(&object(key, 1)), object(&path.replace('?', &UNREACHABLE.to_string()), 1));
        }
    }
}
