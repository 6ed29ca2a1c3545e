//! The profiles in `~/.aws`.

use std::process::Command;

use serde_json::json;

use crate::support::cloud::{ACCESS_KEY, SECRET_KEY};
use crate::support::{Backend, Ran, Sandbox, Worker, wait_until};

fn sandbox() -> Sandbox {
    let sandbox = Sandbox::on(Backend::S3, "key = ['id']; mode = 'snapshot'");
    sandbox.stage("1.parquet", "id:long; 1");
    sandbox
}

fn at_home(sandbox: &Sandbox, args: &str) -> Command {
    let mut command = sandbox.command(args);
    command.env_remove("AWS_ACCESS_KEY_ID").env_remove("AWS_SECRET_ACCESS_KEY");
    command.env("HOME", sandbox.path("home")).env("ANNALS_LOG", "trace");
    command
}

fn keys(profile: &str, secret: &str) -> String {
    format!("[{profile}]\naws_access_key_id = {ACCESS_KEY}\naws_secret_access_key = {secret}\n")
}

/// A default profile whose process prints the file `answer`, and adds a line to `runs`.
fn with_process(sandbox: &Sandbox, expiration: &str) {
    let answer = json!({ "Version": 1, "AccessKeyId": ACCESS_KEY, "SecretAccessKey": SECRET_KEY, "Expiration": expiration });
    sandbox.write("answer", answer.to_string());
    sandbox.write(
        "home/.aws/config",
        "[default]\ncredential_process = /bin/sh -c \"echo >> runs; /bin/cat answer\"\n",
    );
}

#[test]
fn the_default_profile_gives_way_to_a_named_one() {
    let sandbox = sandbox();
    sandbox.write("home/.aws/credentials", keys("default", "wrong-secret") + &keys("work", SECRET_KEY));
    let refused = Ran::of(&mut at_home(&sandbox, "check"));
    refused.ends(75, &["SignatureDoesNotMatch"]);
    assert!(
        ![ACCESS_KEY, "wrong-secret"].iter().any(|secret| refused.stderr.contains(secret)),
        "{refused:?}"
    );
    Ran::of(at_home(&sandbox, "check").env("AWS_PROFILE", "wrok")).ends(78, &["no AWS profile `wrok`"]);
    Ran::of(at_home(&sandbox, "run --once").env("AWS_PROFILE", "work")).ends(0, &["applied 1.parquet"]);
}

#[test]
fn a_store_takes_the_keys_and_the_endpoint_of_its_own_profile() {
    let (lake, landing) = (sandbox(), sandbox());
    lake.write("home/.aws/credentials", keys("vendor", SECRET_KEY));
    lake.write(
        "home/.aws/config",
        format!("[profile vendor]\nendpoint_url = {}\n", landing.server().endpoint()),
    );
    let settings = std::fs::read_to_string(lake.path("annals.toml")).unwrap();
    let settings = settings.replace("[storage]", "[stores.'s3://lakehouse/lake']");
    lake.write("annals.toml", settings + "[stores.'s3://lakehouse/staging']\nprofile = 'vendor'\n");
    let mut command = lake.command("run --once");
    Ran::of(command.env("HOME", lake.path("home")).env("AWS_ENDPOINT_URL", lake.server().endpoint())).ok();
    assert_eq!([landing.list("staging"), lake.list("staging")], [["_applied/1.parquet"], ["1.parquet"]]);
    assert_eq!(lake.delta().drops(), ["1.parquet"]);
}

#[test]
fn a_credential_process_runs_once_and_again_when_its_keys_expire() {
    let sandbox = sandbox();
    let runs = || std::fs::read_to_string(sandbox.path("runs")).unwrap().lines().count();
    with_process(&sandbox, "2999-01-01T00:00:00+00:00");
    Ran::of(&mut at_home(&sandbox, "run --once")).ends(0, &["applied 1.parquet"]);
    assert_eq!(runs(), 1);

    with_process(&sandbox, "2001-01-01T00:00:00Z");
    let worker = Worker::of(&mut at_home(&sandbox, "run"));
    wait_until("the keys are renewed", || runs() > 3);
    assert!(!worker.log().contains(SECRET_KEY));
}

#[test]
fn a_profile_that_gives_no_keys_is_explained_and_its_output_is_not_shown() {
    let sandbox = sandbox();
    for (line, code, words) in [
        ("credential_process = /bin/sh -c 'echo leaked; echo leaked >&2; exit 3'", 75, "exit status: 3"),
        ("credential_process = /bin/echo '\"leaked\"'", 75, "printed no JSON"),
        ("credential_process = /absent leaked", 75, "cannot be started"),
        ("role_arn = arn:aws:iam::000000000000:role/worker", 78, "aws configure export-credentials"),
        ("region = eu-north-1", 78, "there are no credentials"),
    ] {
        sandbox.write("home/.aws/config", format!("[default]\n{line}\n"));
        let ran = Ran::of(&mut at_home(&sandbox, "check"));
        ran.ends(code, &[words]);
        assert!(!ran.stderr.contains("leaked"), "{ran:?}");
    }
}
