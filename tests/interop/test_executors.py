"""The benchmark's steps on executors that are processes of their own, with table and drops on an S3 server."""

import os
import threading

import boto3
import pytest
from deltalake import DeltaTable
from measure import fingerprint
from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app
from spark_cluster import LOOPBACK, kill_a_busy_executor, master
from werkzeug.serving import make_server
from workload import KEY, Shape

import annals.spark


class Server:
    """Kills an executor when a data file has been stored and its task does not know it yet, if asked to."""

    def __init__(self):
        self.application, self.kills_wanted, self.lock = (
            DomainDispatcherApplication(create_backend_app),
            0,
            threading.Lock(),
        )

    def __call__(self, request, respond):
        reply = self.application(request, respond)
        if request["REQUEST_METHOD"] == "PUT" and "/part-" in request["PATH_INFO"]:
            with self.lock:
                self.kills_wanted -= self.kills_wanted and kill_a_busy_executor()
        return reply


@pytest.fixture(scope="module")
def s3():
    server = make_server("127.0.0.1", 0, Server(), threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    os.environ.update(AWS_ENDPOINT_URL=f"http://127.0.0.1:{server.port}", AWS_REGION="us-east-1", AWS_ALLOW_HTTP="true")
    os.environ.update(AWS_ACCESS_KEY_ID="dummy", AWS_SECRET_ACCESS_KEY="dummy", AWS_EC2_METADATA_DISABLED="true")
    client = boto3.client("s3", endpoint_url=os.environ["AWS_ENDPOINT_URL"])
    client.create_bucket(Bucket="lakehouse")
    yield server.app, client
    server.shutdown()


@pytest.fixture(scope="module")
def cluster(s3):
    from pyspark.sql import SparkSession

    with SparkSession.builder.master(master(2, 1024)).config(map=LOOPBACK).getOrCreate() as session:
        yield session


@pytest.mark.parametrize(
    "mode, drops", [("snapshot", ["base", "snapshot"]), ("changes", ["base", "changes", "scattered"])]
)
def test_the_rows_are_the_single_workers_although_an_executor_is_killed(project, s3, cluster, mode, drops):
    (server, client), config, url = s3, project.folder / "cluster.toml", f"s3://lakehouse/{mode}"
    project.configure(f"key = ['{KEY}']", f"mode = '{mode}'")
    config.write_text((project.folder / "annals.toml").read_text().replace("'lake'", f"'{url}'"))
    for version, drop in enumerate(drops):
        path, time = Shape("customers", 50_000).drop(project.folder, drop), f"2026-01-0{version + 1}"
        client.upload_file(str(path), "lakehouse", path.name)
        server.kills_wanted = int(version == 1)
        report = annals.spark.apply(cluster, "t", f"s3://lakehouse/{path.name}", as_of=time, shards=4, config=config)
        assert server.kills_wanted == 0
        counts = (report.inserted, report.changed, report.deleted, report.unchanged)
        assert (report.version, counts) == (version, project.apply(path, "--as-of", time))
        assert fingerprint(DeltaTable(url)) == fingerprint(DeltaTable(project.lake))
    project.environment = dict(os.environ)
    project.run("verify", "t", "--config", config)
    added = {os.path.basename(uri) for version in range(len(drops)) for uri in DeltaTable(url, version).file_uris()}
    stored = client.list_objects_v2(Bucket="lakehouse", Prefix=f"{mode}/part-")["Contents"]
    assert {os.path.basename(file["Key"]) for file in stored} == added
