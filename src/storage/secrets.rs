//! Keeps credentials out of messages.

/// The variables whose values must never be shown.
const SECRETS: [&str; 4] = ["AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "AWS_TOKEN", "AWS_ACCESS_KEY_ID"];

/// The variables that name a file whose content must never be shown.
const SECRET_FILES: [&str; 2] = ["AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"];

/// A server's error without the credentials that it may quote, nor the request that it may echo.
pub fn redact(message: &str) -> String {
    let between = |open: &str, close: &str| Some(message.split_once(open)?.1.split_once(close)?.0);
    let mut message = match message.find("<?xml").or_else(|| message.find("<Error")) {
        Some(body) => {
            let said = [between("<Code>", "</Code>"), between("<Message>", "</Message>")];
            format!("{}{}", &message[..body], said.into_iter().flatten().collect::<Vec<_>>().join(": "))
        }
        None => message.to_owned(),
    };
    if let Some((before, after)) = message.split_once("WebIdentityToken=") {
        let rest = after.trim_start_matches(|c: char| c != '&' && !c.is_whitespace());
        message = format!("{before}WebIdentityToken=[hidden]{rest}");
    }
    let values = SECRETS.iter().filter_map(|name| std::env::var(name).ok());
    let contents =
        SECRET_FILES.iter().filter_map(|name| std::fs::read_to_string(std::env::var_os(name)?).ok());
    // A very short value is a dummy, and replacing it would garble the message.
    for secret in values.chain(contents).filter(|secret| secret.trim().len() >= 8) {
        message = message.replace(secret.trim(), "[hidden]");
    }
    message
}
