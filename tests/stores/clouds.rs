//! What every cloud must do alike, and the credentials of Azure and Google.

use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use arrow::array::{ArrayRef, BinaryArray, Int64Array, RecordBatch};
use http::{HeaderMap, StatusCode, Uri};
use object_store::{Attribute, Attributes, ObjectStoreExt};
use parking_lot::Mutex;
use rand::prelude::*;
use serde_json::json;

use crate::support::cloud::Fate;
use crate::support::{Backend, Ran, Sandbox, azure, block_on, google, grid, serve};

const SETTINGS: &str = "key = ['id']; mode = 'snapshot'";

crate::in_every_cloud!(
    a_store_that_ignores_conditional_writes_is_refused,
    a_busy_server_is_asked_again,
    large_files_go_up_in_parts_and_are_read_in_ranges,
    an_odd_name_is_archived_as_it_is,
);

fn a_store_that_ignores_conditional_writes_is_refused(backend: Backend) {
    let sandbox = Sandbox::on(backend, SETTINGS);
    // To a client, such a store is one on which a second create succeeds.
    sandbox.server().intercept(|request| {
        match ["if-none-match", "x-goog-if-generation-match"]
            .iter()
            .any(|name| request.headers.contains_key(*name))
        {
            true => Fate::ReplyLost(StatusCode::OK),
            false => Fate::Served,
        }
    });
    sandbox.run("check").ends(78, &["ignores conditional writes"]);
    sandbox.apply("", "id:long; 1").ends(78, &["ignores conditional writes"]);
    assert_eq!(sandbox.list("lake"), [""; 0]);
}

fn a_busy_server_is_asked_again(backend: Backend) {
    let (sandbox, requests) = (Sandbox::on(backend, SETTINGS), AtomicUsize::new(0));
    sandbox.stage("a.parquet", "id:long; 1");
    sandbox.server().intercept(move |_| {
        let is_busy = requests.fetch_add(1, Ordering::SeqCst).is_multiple_of(4);
        if is_busy { Fate::Refused(StatusCode::SERVICE_UNAVAILABLE) } else { Fate::Served }
    });
    assert_eq!(sandbox.run("run --once --json").json()[0]["version"], 0);
    assert_eq!(sandbox.list("staging"), ["_applied/a.parquet"]);
}

fn large_files_go_up_in_parts_and_are_read_in_ranges(backend: Backend) {
    let (sandbox, mut random) = (Sandbox::on(backend, SETTINGS), StdRng::seed_from_u64(1));
    let noise =
        (0..17).map(|_| (0..1 << 17).flat_map(|_| random.next_u64().to_le_bytes()).collect::<Vec<u8>>());
    let columns: [(&str, ArrayRef); 2] = [
        ("id", Arc::new(Int64Array::from_iter_values(0..17))),
        ("noise", Arc::new(BinaryArray::from_iter_values(noise))),
    ];
    let batch = RecordBatch::try_from_iter(columns).unwrap();
    sandbox.put("elsewhere/a.parquet", grid::encode(&batch, 100));
    let parts = Arc::new(AtomicUsize::new(0));
    let counted = parts.clone();
    sandbox.server().intercept(move |request| {
        let is_part = ["partNumber=", "blockid="].iter().any(|sign| request.uri.to_string().contains(sign));
        counted.fetch_add(is_part.into(), Ordering::SeqCst);
        Fate::Served
    });
    sandbox.run(&format!("apply t {}/elsewhere/a.parquet", sandbox.server().url())).ok();
    assert_eq!(parts.load(Ordering::SeqCst), 2);
    assert_eq!(&sandbox.delta().rows()["noise"], &batch["noise"]);

    sandbox.server().intercept(|request| {
        let is_whole = request.uri.path().ends_with("parquet") && !request.headers.contains_key("range");
        if is_whole { Fate::Refused(StatusCode::FORBIDDEN) } else { Fate::Served }
    });
    assert_eq!(sandbox.run("read t --columns id --json").json().len(), 17);
}

fn an_odd_name_is_archived_as_it_is(backend: Backend) {
    let (sandbox, name) = (Sandbox::on(backend, SETTINGS), "Zoë + 100% & more?.parquet");
    sandbox.stage(name, "id:long; 1");
    sandbox.run("run --once").ok();
    assert_eq!(sandbox.list("staging"), [format!("_applied/{name}")]);
}

#[test]
#[ignore = "needs Azurite, so tests/interop/run runs it"]
fn the_directories_of_a_drop_on_adls_go_with_it() {
    let sandbox = Sandbox::on(Backend::Azure, SETTINGS);
    let (client, directories) =
        (sandbox.server().client(), ["staging/day/part", "staging/day", "staging/empty"]);
    for path in directories {
        let attributes = Attributes::from_iter([
            (Attribute::ContentType, azure::DIRECTORY_TYPE),
            (Attribute::Metadata("hdi_isfolder".into()), "true"),
        ]);
        block_on(client.put_opts(&path.into(), Vec::new().into(), attributes.into())).unwrap();
    }
    sandbox.stage("day/part/a.parquet", "id:long; 1");
    sandbox.put("staging/day/_SUCCESS", "");
    assert_eq!(sandbox.run("run --once --json").json().len(), 1);
    assert_eq!(sandbox.list("staging"), ["_applied/day/_SUCCESS", "_applied/day/part/a.parquet"]);
    assert_eq!(directories.map(|path| block_on(client.head(&path.into())).is_ok()), [false, false, true]);
}

#[test]
fn staging_and_the_lake_can_be_in_different_clouds() {
    let (lake, landing) = (Sandbox::on(Backend::S3, SETTINGS), Sandbox::on(Backend::Google, SETTINGS));
    let settings = std::fs::read_to_string(lake.path("annals.toml")).unwrap();
    let settings = settings.replace("s3://lakehouse/staging", "gs://lakehouse/staging");
    lake.write("annals.toml", &settings);
    lake.run("check").ends(78, &["storage.endpoint", "cannot hold for both", "[stores."]);

    let store = format!("endpoint = '{}'\nprofile = 'the-vendor'", landing.server().endpoint());
    lake.write("annals.toml", format!("{settings}[stores.'gs://lakehouse/staging']\n{store}\n"));
    landing.stage("a.parquet", "id:long; 1");
    let key = landing.write("key.json", google::service_account());
    let run = |args, variable| Ran::of(lake.command(args).env(variable, &key));
    run("run --once", "GOOGLE_APPLICATION_CREDENTIALS")
        .ends(78, &["THE_VENDOR_GOOGLE_APPLICATION_CREDENTIALS"]);
    for args in ["apply t gs://lakehouse/staging/a.parquet --dry-run", "run --once"] {
        run(args, "THE_VENDOR_GOOGLE_APPLICATION_CREDENTIALS").ok();
    }
    assert_eq!(
        (lake.current("id"), landing.list("staging")),
        (vec![json!(1)], vec!["_applied/a.parquet".into()])
    );
}

#[test]
fn googles_metadata_server_is_asked_only_on_request() {
    let (sandbox, asked) = (Sandbox::on(Backend::Google, SETTINGS), Arc::new(AtomicUsize::new(0)));
    let counted = asked.clone();
    let metadata = serve(axum::Router::new().fallback(async move || {
        counted.fetch_add(1, Ordering::SeqCst);
        json!({ "access_token": google::INSTANCE_TOKEN, "expires_in": 3600 }).to_string()
    }));
    let run = || {
        let mut command = sandbox.command("run --once");
        command.envs(["GCE_METADATA_HOST", "GCE_METADATA_IP"].map(|name| (name, metadata.to_string())));
        Ran::of(command.env("GOOGLE_SERVICE_ACCOUNT_KEY", ""))
    };
    sandbox.stage("a.parquet", "id:long; 1");
    run().ends(78, &["GOOGLE_APPLICATION_CREDENTIALS", "instance_credentials"]);
    assert_eq!(asked.load(Ordering::SeqCst), 0);
    sandbox.allow_instance_credentials();
    run().ends(0, &["applied a.parquet"]);
}

#[test]
fn a_google_key_that_cannot_be_read_is_not_shown() {
    let (sandbox, key) = (Sandbox::on(Backend::Google, SETTINGS), google::service_account());
    let part_of_key = &key[key.find("KEY-----").unwrap() + 50..][..30];
    for (variable, value, words) in [
        ("GOOGLE_SERVICE_ACCOUNT_KEY", json!(key).to_string(), "not the JSON of a service account's key"),
        ("GOOGLE_APPLICATION_CREDENTIALS", key.clone(), "key file cannot be read"),
    ] {
        let ran =
            Ran::of(sandbox.command("check").env_remove("GOOGLE_SERVICE_ACCOUNT_KEY").env(variable, value));
        ran.ends(78, &[words]);
        assert!(!ran.stderr.contains(part_of_key), "{ran:?}");
    }
}

/// Entra ID and the instance's identity service, and an account that refuses every request and quotes it.
struct AzureMock {
    sandbox: Sandbox,
    url: String,
    /// Each request's address, `Authorization` and body.
    requests: Arc<Mutex<Vec<String>>>,
}

impl AzureMock {
    fn start() -> Self {
        let requests = Arc::new(Mutex::new(Vec::new()));
        let noted = requests.clone();
        let answer = async move |uri: Uri, headers: HeaderMap, body: String| {
            noted.lock().push(format!("{uri} {:?} {body}", headers.get("authorization")));
            let token = json!({ "access_token": "granted", "expires_in": 3600, "expires_on": "32000000000" });
            match uri.path().ends_with("/token") && !body.contains("wrong") {
                true => (StatusCode::OK, token.to_string()),
                false => (StatusCode::FORBIDDEN, format!("refused {uri} {body}")),
            }
        };
        let (sandbox, url) =
            (Sandbox::new(""), format!("http://{}", serve(axum::Router::new().fallback(answer))));
        let table =
            format!("location = 'abfss://c@acme.dfs.core.windows.net/t'; {SETTINGS}").replace("; ", "\n");
        sandbox.write("annals.toml", format!("[storage]\nendpoint = '{url}'\n[tables.t]\n{table}"));
        Self { sandbox, url, requests }
    }

    /// How `check` ends with these variables, and the requests that it has made.
    fn check(&self, variables: &[(&str, &str)]) -> (Ran, String) {
        let mut command: Command = self.sandbox.command("check");
        command
            .env("AZURE_AUTHORITY_HOST", &self.url)
            .env("IDENTITY_ENDPOINT", format!("{}/instance/token", self.url));
        let ran = Ran::of(command.env("ANNALS_LOG", "trace").envs(variables.iter().copied()));
        (ran, std::mem::take(&mut *self.requests.lock()).join("\n"))
    }
}

const PRINCIPAL: [(&str, &str); 2] = [("AZURE_CLIENT_ID", "client"), ("AZURE_TENANT_ID", "tenant")];

#[test]
fn each_kind_of_azure_credential_is_sent_and_never_shown() {
    let (mock, connection) = (AzureMock::start(), format!("AccountName=acme;AccountKey={};", azure::KEY));
    for (variable, sent) in [
        (("AZURE_STORAGE_KEY", azure::KEY), "SharedKey acme:"),
        (("AZURE_STORAGE_CONNECTION_STRING", &connection), "SharedKey acme:"),
        (("AZURE_STORAGE_SAS_TOKEN", "?sv=2024-11-04&sig=never%2Bshown\n"), "sig=never%2Bshown"),
        (("AZURE_CLIENT_SECRET", "right-never-shown"), "Bearer granted"),
        (("AZURE_CLIENT_SECRET", "wrong-never-shown"), "/tenant/oauth2/v2.0/token"),
    ] {
        let (ran, requests) = mock.check(&[&PRINCIPAL[..], &[variable]].concat());
        ran.ends(75, &["403", "credentials"]);
        assert!(requests.contains(sent) && !requests.contains("/instance/"), "{requests}");
        assert!(!ran.stderr.contains("shown") && !ran.stderr.contains(azure::KEY), "{ran:?}");
    }
    let (ran, requests) =
        mock.check(&[("AZURE_STORAGE_ACCOUNT", "other"), ("AZURE_STORAGE_SAS_TOKEN", "sig=1")]);
    ran.ends(78, &["no credentials for abfss://c@acme"]);
    assert_eq!(requests, "");
    mock.check(&[("AZURE_STORAGE_TOKEN", "two\nlines")]).0.ends(78, &["control character"]);
}

#[test]
fn an_identity_on_azure_is_used_only_on_request() {
    let mock = AzureMock::start();
    let file = mock.sandbox.write("identity", "federated-identity");
    let of_workload = [&PRINCIPAL[..], &[("AZURE_FEDERATED_TOKEN_FILE", file.to_str().unwrap())]].concat();
    for variables in [&of_workload[..], &[]] {
        let (ran, requests) = mock.check(variables);
        ran.ends(78, &["AZURE_STORAGE_ACCOUNT_KEY", "instance_credentials"]);
        assert_eq!(requests, "");
    }
    mock.sandbox.allow_instance_credentials();
    for (variables, asked) in
        [(&of_workload[..], "client_assertion=federated-identity"), (&[], "/instance/token")]
    {
        let (_, requests) = mock.check(variables);
        assert!(requests.contains(asked) && requests.contains("Bearer granted"), "{requests}");
    }
}
