//! Who may see rows: anyone with the token and, if the server listens on a loopback address, any request
//! whose Host header names this machine.

use std::net::IpAddr;

use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use ring::digest::{SHA256, digest};

pub fn refusal(headers: &HeaderMap, is_loopback: bool, token: Option<&str>) -> Option<Response> {
    // Digests are compared, so the time that it takes tells nothing about the token.
    let is_token = |given: &[u8]| {
        token.is_some_and(|token| {
            digest(&SHA256, given).as_ref() == digest(&SHA256, token.as_bytes()).as_ref()
        })
    };
    if given_token(headers).is_some_and(|given| is_token(&given))
        || (is_loopback && asks_for_this_machine(headers))
    {
        return None;
    }
    Some(match (is_loopback, token) {
        (true, _) => (StatusCode::FORBIDDEN, "The Host header must be localhost or a loopback address.\n")
            .into_response(),
        (false, None) => (
            StatusCode::FORBIDDEN,
            "This page shows table rows. Set `service.token` to open it on an address other than loopback.\n",
        )
            .into_response(),
        (false, Some(_)) => {
            let how =
                "Send the token as `Authorization: Bearer TOKEN`, or as the password with any user name.\n";
            (
                StatusCode::UNAUTHORIZED,
                [(header::WWW_AUTHENTICATE, r#"Basic realm="annals", charset="UTF-8""#)],
                how,
            )
                .into_response()
        }
    })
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

    fn status(header: (&'static str, &'static str), is_loopback: bool, token: Option<&str>) -> u16 {
        let headers = HeaderMap::from_iter([(header.0.parse().unwrap(), header.1.parse().unwrap())]);
        refusal(&headers, is_loopback, token).map_or(200, |refusal| refusal.status().as_u16())
    }

    #[test]
    fn beyond_loopback_only_the_token_opens_it() {
        for given in ["Bearer se:cret", "basic dXNlcjpzZTpjcmV0"] {
            assert_eq!(status(("authorization", given), false, Some("se:cret")), 200);
            assert_eq!(status(("authorization", given), false, Some("se")), 401);
            assert_eq!(status(("authorization", given), false, None), 403);
        }
        assert_eq!(status(("host", "localhost"), false, Some("se:cret")), 401);
        assert_eq!(status(("authorization", "Bearer "), false, None), 403);
    }

    #[test]
    fn on_loopback_a_foreign_host_is_refused() {
        for host in ["localhost:9464", "127.0.0.1", "[::1]:80"] {
            assert_eq!(status(("host", host), true, Some("unused")), 200);
        }
        for host in ["evil.example", "127.0.0.1.evil.example", "localhost.evil.example:9464", ""] {
            assert_eq!(status(("host", host), true, None), 403);
        }
    }
}
