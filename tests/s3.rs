//! What only S3 has: credentials, conditional writes, parts and pages.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use arrow::array::{ArrayRef, BinaryArray, Int64Array, RecordBatch};
use http::StatusCode;
use rand::prelude::*;

use crate::support::s3::{ACCESS_KEY, BUCKET, Fate, SECRET_KEY};
use crate::support::{Backend, Ran, Sandbox, Worker, grid};

fn sandbox() -> Sandbox {
    Sandbox::on(Backend::S3, "key = ['id']; mode = 'snapshot'")
}

/// Counts the requests whose method and address hold `text`.
fn count(sandbox: &Sandbox, text: &'static str) -> Arc<AtomicUsize> {
    let count = Arc::new(AtomicUsize::new(0));
    let counted = count.clone();
    sandbox.server().intercept(move |request| {
        counted
            .fetch_add(format!("{} {}", request.method, request.uri).contains(text).into(), Ordering::SeqCst);
        Fate::Served
    });
    count
}

#[test]
fn without_keys_nothing_is_asked_of_anyone() {
    let sandbox = sandbox();
    let requests = count(&sandbox, "/");
    let mut command = sandbox.command("check");
    command.env_remove("AWS_ACCESS_KEY_ID").env("AWS_METADATA_ENDPOINT", sandbox.server().endpoint());
    Ran::of(&mut command).ends(78, &["AWS_ACCESS_KEY_ID", "instance_credentials"]);
    assert_eq!(requests.load(Ordering::SeqCst), 0);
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
    let listener = crate::support::block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let endpoint = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(|| crate::support::block_on(axum::serve(listener, metadata).into_future()));
    let settings = std::fs::read_to_string(sandbox.path("annals.toml")).unwrap();
    sandbox.write("annals.toml", settings.replace("[storage]", "[storage]\ninstance_credentials = true"));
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
    let settings = std::fs::read_to_string(sandbox.path("annals.toml")).unwrap();
    sandbox.write("annals.toml", settings.replace("http://", "http://user:wrong-secret@"));
    let refused = sandbox.run("check");
    refused.ends(78, &["the endpoint holds credentials"]);
    assert!(is_clean(&refused.stderr));
}

#[test]
fn a_store_that_ignores_conditional_writes_is_refused() {
    let sandbox = sandbox();
    // To a client, such a store is one on which a second create succeeds.
    sandbox.server().intercept(|request| match request.headers.contains_key("if-none-match") {
        true => Fate::ReplyLost(StatusCode::OK),
        false => Fate::Served,
    });
    sandbox.run("check").ends(78, &["ignores conditional writes"]);
    sandbox.apply("", "id:long; 1").ends(78, &["ignores conditional writes"]);
    assert_eq!(sandbox.list("lake"), [""; 0]);
}

#[test]
fn a_busy_server_is_asked_again() {
    let sandbox = sandbox();
    let requests = AtomicUsize::new(0);
    sandbox.server().intercept(move |_| {
        let is_busy = requests.fetch_add(1, Ordering::SeqCst).is_multiple_of(4);
        if is_busy { Fate::Refused(StatusCode::SERVICE_UNAVAILABLE) } else { Fate::Served }
    });
    assert_eq!(sandbox.apply("", "id:long; 1").json()[0]["version"], 0);
}

#[test]
fn a_missing_bucket_is_named() {
    let sandbox = sandbox();
    let settings = std::fs::read_to_string(sandbox.path("annals.toml")).unwrap();
    sandbox.write("annals.toml", settings.replace(BUCKET, "absent"));
    sandbox.run("check").ends(75, &["s3://absent", "bucket"]);
}

#[test]
fn large_files_go_up_in_parts_and_are_read_in_ranges() {
    let sandbox = sandbox();
    let mut random = StdRng::seed_from_u64(1);
    let noise =
        (0..17).map(|_| (0..1 << 17).flat_map(|_| random.next_u64().to_le_bytes()).collect::<Vec<u8>>());
    let columns: [(&str, ArrayRef); 2] = [
        ("id", Arc::new(Int64Array::from_iter_values(0..17))),
        ("noise", Arc::new(BinaryArray::from_iter_values(noise))),
    ];
    let batch = RecordBatch::try_from_iter(columns).unwrap();
    sandbox.put("elsewhere/a.parquet", grid::encode(&batch, 100));
    let parts = count(&sandbox, "partNumber");
    sandbox.run(&format!("apply t s3://{BUCKET}/elsewhere/a.parquet")).ok();
    assert_eq!(parts.load(Ordering::SeqCst), 2);
    assert_eq!(&sandbox.delta().rows()["noise"], &batch["noise"]);

    sandbox.server().intercept(|request| {
        let is_whole = request.uri.path().ends_with(".parquet") && !request.headers.contains_key("range");
        if is_whole { Fate::Refused(StatusCode::FORBIDDEN) } else { Fate::Served }
    });
    assert_eq!(sandbox.run("read t --columns id --json").json().len(), 17);
}

#[test]
fn a_listing_is_read_to_its_last_page() {
    let sandbox = sandbox();
    (0..1001).for_each(|number| sandbox.put(&format!("staging/.hidden-{number}"), ""));
    sandbox.stage("z.parquet", "id:long; 1");
    let later_pages = count(&sandbox, "continuation-token");
    sandbox.run("run --once").ends(0, &["applied z.parquet"]);
    assert!(later_pages.load(Ordering::SeqCst) > 0);
}
