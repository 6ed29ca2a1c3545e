//! Where the credentials for S3 come from, and that they are never shown.

use std::process::Command;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::support::cloud::{ACCESS_KEY, Fate, SECRET_KEY};
use crate::support::{Backend, Ran, Sandbox, Worker, serve, sts, wait_until};

fn sandbox() -> Sandbox {
    Sandbox::on(Backend::S3, "key = ['id']; mode = 'snapshot'")
}

/// The session token of each request to the S3 server from now on, or "" for one that has none.
fn sessions(sandbox: &Sandbox) -> Arc<Mutex<Vec<String>>> {
    let sessions = Arc::new(Mutex::new(Vec::new()));
    let noted = sessions.clone();
    sandbox.server().intercept(move |request| {
        let token = request.headers.get("x-amz-security-token");
        noted.lock().push(token.map_or("", |token| token.to_str().unwrap()).to_owned());
        Fate::Served
    });
    sessions
}

/// A command as Kubernetes would start it, with the identity in the file `identity`.
fn with_web_identity(sandbox: &Sandbox, sts: &sts::Server, args: &str) -> Command {
    let mut command = sandbox.command(args);
    command
        .env_remove("AWS_ACCESS_KEY_ID")
        .env_remove("AWS_SECRET_ACCESS_KEY")
        .env("AWS_WEB_IDENTITY_TOKEN_FILE", sandbox.path("identity"))
        .env("AWS_ROLE_ARN", sts::ROLE)
        .env("AWS_ENDPOINT_URL_STS", sts.endpoint())
        .env("AWS_METADATA_ENDPOINT", sandbox.server().endpoint())
        .env("SSL_CERT_FILE", sandbox.write("sts.pem", &sts.certificate))
        .env("ANNALS_LOG", "trace");
    command
}

#[test]
fn without_keys_nothing_is_asked_of_anyone() {
    let sandbox = sandbox();
    let requests = sessions(&sandbox);
    let mut command = sandbox.command("check");
    command.env_remove("AWS_ACCESS_KEY_ID").env("AWS_METADATA_ENDPOINT", sandbox.server().endpoint());
    Ran::of(&mut command).ends(78, &["AWS_ACCESS_KEY_ID", "instance_credentials"]);
    assert_eq!(*requests.lock(), [""; 0]);
}

#[test]
fn instance_credentials_are_fetched_on_request() {
    let sandbox = sandbox();
    let role = serde_json::json!({
        "AccessKeyId": ACCESS_KEY, "SecretAccessKey": SECRET_KEY, "Token": "token", "Expiration": "2999-01-01T00:00:00Z",
    });
    let metadata =
        axum::Router::new().fallback(async move |uri: http::Uri| match uri.path().ends_with("/worker") {
            true => role.to_string(),
            false => "worker".to_owned(),
        });
    let endpoint = format!("http://{}", serve(metadata));
    sandbox.allow_instance_credentials();
    sandbox.stage("1.parquet", "id:long; 1");
    let mut command = sandbox.command("run --once");
    command
        .env_remove("AWS_ACCESS_KEY_ID")
        .env_remove("AWS_SECRET_ACCESS_KEY")
        .env("AWS_METADATA_ENDPOINT", endpoint);
    Ran::of(&mut command).ok();
    assert_eq!(sandbox.list("staging"), ["_applied/1.parquet"]);
}

#[test]
fn secrets_appear_in_no_log_error_metric_or_commit() {
    let sandbox = sandbox();
    let is_clean =
        |text: &str| ![ACCESS_KEY, SECRET_KEY, "wrong-secret"].iter().any(|secret| text.contains(secret));
    let refused = Ran::of(
        sandbox.command("check").env("AWS_SECRET_ACCESS_KEY", "wrong-secret").env("ANNALS_LOG", "trace"),
    );
    refused.ends(75, &["SignatureDoesNotMatch", "credentials"]);
    assert!(is_clean(&format!("{refused:?}")), "{refused:?}");

    let worker = Worker::of(sandbox.command("run").env("ANNALS_LOG", "trace"));
    sandbox.stage("1.parquet", "id:long; 1");
    worker.wait_for("applied 1.parquet");
    assert!(is_clean(&worker.log()) && is_clean(&worker.get("/metrics").1));
    for file in sandbox.list("lake") {
        assert!(is_clean(&String::from_utf8_lossy(&sandbox.get(&format!("lake/{file}")))), "{file}");
    }
    let settings = sandbox.settings();
    sandbox.write("annals.toml", settings.replace("http://", "http://user:wrong-secret@"));
    let refused = sandbox.run("check");
    refused.ends(78, &["the endpoint holds credentials"]);
    assert!(is_clean(&refused.stderr));
}

#[test]
fn a_web_identity_is_exchanged_for_credentials_on_request() {
    let (sandbox, sts) = (sandbox(), sts::Server::start());
    sandbox.write("identity", "valid-identity");
    sandbox.stage("1.parquet", "id:long; 1");
    Ran::of(&mut with_web_identity(&sandbox, &sts, "run --once")).ends(78, &["instance_credentials"]);
    assert_eq!(sts.asked(), [""; 0]);

    sandbox.allow_instance_credentials();
    let sessions = sessions(&sandbox);
    Ran::of(&mut with_web_identity(&sandbox, &sts, "run --once")).ok();
    let mut sessions = sessions.lock().clone();
    sessions.dedup();
    assert_eq!(sessions, [sts::session_of("valid-identity")]);
    assert_eq!(sandbox.list("staging"), ["_applied/1.parquet"]);
    assert_eq!(sandbox.run("read t --format jsonl").json().len(), 1);
}

#[test]
fn a_worker_renews_its_credentials_with_the_identity_of_the_moment() {
    let (sandbox, sts) = (sandbox(), sts::Server::start());
    sandbox.allow_instance_credentials();
    sandbox.write("identity", "valid-identity");
    let worker = Worker::of(&mut with_web_identity(&sandbox, &sts, "run"));
    sandbox.stage("1.parquet", "id:long; 1");
    worker.wait_for("applied 1.parquet");

    let sessions = sessions(&sandbox);
    std::fs::rename(sandbox.write("next", "valid-identity-rotated"), sandbox.path("identity")).unwrap();
    let renewed = sts::session_of("valid-identity-rotated");
    wait_until("the new session is used", || sessions.lock().contains(&renewed));
    sandbox.stage("2.parquet", "id:long; 1; 2");
    worker.wait_for("applied 2.parquet");
    let shown = worker.log() + &worker.get("/metrics").1;
    assert!(!["valid-identity", "session-for", SECRET_KEY].iter().any(|secret| shown.contains(secret)));
}

#[test]
fn a_web_identity_that_fails_is_explained_and_not_shown() {
    let (sandbox, sts) = (sandbox(), sts::Server::start());
    sandbox.allow_instance_credentials();
    sandbox.stage("1.parquet", "id:long; 1");
    let fails = |command: &mut Command, cause: &str| {
        let ran = Ran::of(command);
        ran.ends(75, &[cause, "credentials"]);
        assert!(!format!("{ran:?}").contains("expired-identity"), "{ran:?}");
    };
    let command = || with_web_identity(&sandbox, &sts, "run --once");
    fails(&mut command(), "token file");
    sandbox.write("identity", "expired-identity");
    let stranger = sandbox.write("stranger.pem", &sts::Server::start().certificate);
    fails(command().env("SSL_CERT_FILE", stranger), "certificate");
    assert_eq!(sts.asked(), [""; 0]);
    fails(&mut command(), "InvalidIdentityToken");
    assert_eq!(sandbox.waiting(), ["1.parquet"]);
}

/// Compose files and Helm charts set a variable that has no value to "".
#[test]
fn empty_keys_are_no_keys() {
    let (sandbox, sts) = (sandbox(), sts::Server::start());
    sandbox.allow_instance_credentials();
    sandbox.write("identity", "valid-identity");
    let mut command = with_web_identity(&sandbox, &sts, "check");
    Ran::of(command.env("AWS_ACCESS_KEY_ID", "").env("AWS_SECRET_ACCESS_KEY", "")).ok();
    assert!(sts.asked().contains(&"valid-identity".to_owned()));
}
