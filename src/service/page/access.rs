//! Who may see what. Cells always need the token, since any user of the machine can reach a loopback address.

use std::net::IpAddr;

use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use ring::digest::{SHA256, digest};

/// What a route shows.
#[derive(Clone, Copy, PartialEq)]
pub enum Content {
    /// The page's own files.
    Code,
    /// Names, counts and times.
    Figures,
    Cells,
}

pub struct Access {
    pub is_loopback: bool,
    /// For as long as `service.token` is not set.
    pub own_token: String,
}

impl Access {
    pub fn new(is_loopback: bool) -> Self {
        Self { is_loopback, own_token: uuid::Uuid::new_v4().simple().to_string() }
    }

    pub fn refusal(
        &self,
        headers: &HeaderMap,
        content: Content,
        configured: Option<&str>,
    ) -> Option<Response> {
        // Digests are compared, so the time that it takes tells nothing about the token.
        let wanted = digest(&SHA256, configured.unwrap_or(&self.own_token).as_bytes());
        if given_token(headers).is_some_and(|given| digest(&SHA256, &given).as_ref() == wanted.as_ref()) {
            return None;
        }
        if configured.is_some() {
            let how =
                "Send the token as `Authorization: Bearer TOKEN`, or as the password with any user name.\n";
            let challenge = [(header::WWW_AUTHENTICATE, r#"Basic realm="annals", charset="UTF-8""#)];
            return Some((StatusCode::UNAUTHORIZED, challenge, how).into_response());
        }
        let is_open = match content {
            Content::Code => true,
            Content::Figures => self.is_loopback && asks_for_this_machine(headers),
            Content::Cells => false,
        };
        let how = r#"{"error":"This needs the worker's token. Open the link that it logged when it started, or set `service.token`."}"#;
        let headers = [(header::WWW_AUTHENTICATE, "Bearer"), (header::CONTENT_TYPE, "application/json")];
        (!is_open).then(|| (StatusCode::UNAUTHORIZED, headers, how).into_response())
    }
}

fn given_token(headers: &HeaderMap) -> Option<Vec<u8>> {
    let (scheme, value) =
        std::str::from_utf8(headers.get(header::AUTHORIZATION)?.as_bytes()).ok()?.split_once(' ')?;
    match scheme.to_lowercase().as_str() {
        "bearer" => Some(value.trim().into()),
        "basic" => {
            BASE64_STANDARD.decode(value.trim()).ok()?.splitn(2, |byte| *byte == b':').nth(1).map(Vec::from)
        }
        _ => None,
    }
}

/// A web page can point its own name at 127.0.0.1, but its requests still carry that name.
fn asks_for_this_machine(headers: &HeaderMap) -> bool {
    let host = headers.get(header::HOST).and_then(|host| host.to_str().ok()?.parse::<Authority>().ok());
    host.is_some_and(|host| {
        let address = host.host().trim_matches(['[', ']']).parse::<IpAddr>();
        host.host().eq_ignore_ascii_case("localhost") || address.is_ok_and(|address| address.is_loopback())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn status(
        header: (&'static str, &'static str),
        is_loopback: bool,
        content: Content,
        token: Option<&str>,
    ) -> u16 {
        let headers = HeaderMap::from_iter([(header.0.parse().unwrap(), header.1.parse().unwrap())]);
        let access = Access { is_loopback, own_token: "own".to_owned() };
        access.refusal(&headers, content, token).map_or(200, |refusal| refusal.status().as_u16())
    }

    #[test]
    fn once_a_token_is_set_only_that_opens_anything() {
        for content in [Content::Code, Content::Figures, Content::Cells] {
            for given in ["Bearer se:cret", "basic dXNlcjpzZTpjcmV0"] {
                assert_eq!(status(("authorization", given), false, content, Some("se:cret")), 200);
                assert_eq!(status(("authorization", given), false, content, Some("se")), 401);
            }
            assert_eq!(status(("host", "localhost"), true, content, Some("se:cret")), 401);
            assert_eq!(status(("authorization", "Bearer own"), true, content, Some("se:cret")), 401);
        }
    }

    #[test]
    fn otherwise_cells_need_the_workers_own_token() {
        assert_eq!(status(("host", "localhost"), true, Content::Cells, None), 401);
        assert_eq!(status(("authorization", "Bearer "), true, Content::Cells, None), 401);
        assert_eq!(status(("authorization", "Bearer own"), false, Content::Cells, None), 200);
    }

    #[test]
    fn figures_are_open_only_on_loopback_and_not_to_a_foreign_host() {
        for host in ["localhost:9464", "127.0.0.1", "[::1]:80"] {
            assert_eq!(status(("host", host), true, Content::Figures, None), 200);
            assert_eq!(status(("host", host), false, Content::Figures, None), 401);
        }
        for host in ["evil.example", "127.0.0.1.evil.example", "localhost.evil.example:9464", ""] {
            assert_eq!(status(("host", host), true, Content::Figures, None), 401);
        }
    }
}
