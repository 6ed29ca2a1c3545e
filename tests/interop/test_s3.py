"""Staging on S3 as other tools leave it, on moto, which keeps keys, ETags and encryption as S3 does."""

import http.client
import http.server
import io
import socket
import struct
import threading
import time
import uuid

import boto3
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from moto.server import ThreadedMotoServer


def parquet(*ids):
    pq.write_table(pa.table({"id": ids, "t": ids}), buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.fixture(scope="module")
def moto():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield "{}:{}".format(*server.get_host_and_port())
    server.stop()


class Bucket:
    """A new bucket. annals reaches it through a proxy, which first shows each request to `rule`."""

    def __init__(self, moto):
        self.name, self.rule = uuid.uuid4().hex, lambda request: None
        keys = {"aws_access_key_id": "dummy", "aws_secret_access_key": "dummy"}
        self.client = boto3.client("s3", endpoint_url=f"http://{moto}", region_name="us-east-1", **keys)
        self.client.create_bucket(Bucket=self.name)
        bucket = self

        class Proxy(http.server.BaseHTTPRequestHandler):
            def forward(self):
                body = self.rfile.read(int(self.headers.get("content-length", 0)))
                fate = bucket.rule(self)
                if fate not in ("reset", "forbidden"):
                    upstream = http.client.HTTPConnection(moto)
                    upstream.request(self.command, self.path, body, dict(self.headers))
                    answer = upstream.getresponse()
                if fate in ("reset", "reset afterwards"):
                    self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                    self.rfile.close()
                    return self.connection.close()
                self.send_response_only(403 if fate else answer.status)
                for name, value in [] if fate else answer.getheaders():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(b"" if fate else answer.read())

            do_GET = do_PUT = do_POST = do_HEAD = do_DELETE = forward

        self.proxy = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Proxy)
        threading.Thread(target=self.proxy.serve_forever, daemon=True).start()

    def put(self, key, body=b"", **options):
        self.client.put_object(Bucket=self.name, Key=f"in/{key}", Body=body, **options)

    def put_in_parts(self, key, body):
        at = {"Bucket": self.name, "Key": f"in/{key}"}
        at["UploadId"] = self.client.create_multipart_upload(**at)["UploadId"]
        tag = self.client.upload_part(**at, PartNumber=1, Body=body)["ETag"]
        self.client.complete_multipart_upload(**at, MultipartUpload={"Parts": [{"ETag": tag, "PartNumber": 1}]})

    def keys(self):
        found = self.client.list_objects_v2(Bucket=self.name, Prefix="in/").get("Contents", [])
        return [each["Key"].removeprefix("in/") for each in found]


@pytest.fixture
def bucket(project, moto):
    made = Bucket(moto)
    places = f"location = 's3://{made.name}/lake'\nstaging = 's3://{made.name}/in'"
    (project.folder / "annals.toml").write_text(f"[tables.t]\n{places}\nkey = ['id']\nmode = 'changes'\nsettle = '0s'")
    project.environment = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{made.proxy.server_port}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
    }
    yield made
    made.proxy.shutdown()


def is_copy(request):
    return "x-amz-copy-source" in request.headers


@pytest.mark.parametrize("suffix", ["/", "_$folder$", ""], ids=["console and S3A", "EMR and Glue", "same name"])
def test_folder_markers_are_no_data_and_go_with_their_folder(project, bucket, suffix):
    for marker in ["d", "d/r=n"]:
        bucket.put(marker + suffix)
    bucket.put("d/r=n/part-0.parquet", parquet(1))
    bucket.put("d/_SUCCESS")
    project.run("run", "--once")
    assert project.read("--columns", "id,r").to_pylist() == [{"id": 1, "r": "n"}]
    assert all(key.startswith("_applied/d/") for key in bucket.keys()), bucket.keys()


def test_a_key_that_is_no_path_holds_up_only_its_own_drop(project, bucket):
    odd = {"/a.parquet": parquet(1), "d//part-1.parquet": parquet(2), "d/_SUCCESS": b"", "d/part-0.parquet": parquet(3)}
    for key, body in (odd | {"z.parquet": parquet(9)}).items():
        bucket.put(key, body)
    bucket.client.put_object(Bucket=bucket.name, Key="lake//stray", Body=b"x")
    # Drops that the clock times would wait for the folder, so as not to come before it.
    settings = project.folder / "annals.toml"
    project.run("run", "--once")
    assert "z.parquet" in bucket.keys()
    settings.write_text(settings.read_text() + "\ntime = { column = 't' }")
    project.run("run", "--once")
    project.run("vacuum", "t")
    assert project.read()["id"].to_pylist() == [9]
    assert set(bucket.keys()) == {*odd, "_applied/z.parquet"}
    assert "d//part-1.parquet" in project.run("apply", "t", f"s3://{bucket.name}/in/d", code=65)


def test_a_copy_with_another_etag_is_known_for_the_same_drop(project, bucket):
    bucket.put_in_parts("a.parquet", parquet(1))
    bucket.rule = lambda request: "forbidden" if request.command == "DELETE" else None
    project.run("run", "--once", code=75)
    bucket.rule = lambda request: None
    project.run("run", "--once")
    assert bucket.keys() == ["_applied/a.parquet"]
    bucket.put_in_parts("a.parquet", parquet(2))
    project.run("run", "--once")
    assert bucket.keys() == ["_applied/a.parquet", "_applied/a~2.parquet"]


def test_a_copy_may_outlast_the_timeout(project, bucket):
    bucket.put_in_parts("a.parquet", parquet(1))
    copies = []
    bucket.rule = lambda request: (copies.append(request.path) or time.sleep(6)) if is_copy(request) else None
    project.environment["AWS_TIMEOUT"] = "5s"
    project.run("run", "--once")
    assert (bucket.keys(), len(copies)) == (["_applied/a.parquet"], 1)


@pytest.mark.parametrize(
    ("configured", "may_use", "expected"),
    [("ours", True, "ours"), (None, True, "senders"), (None, False, None)],
)
def test_an_archived_copy_keeps_its_kms_key(project, bucket, configured, may_use, expected):
    bucket.put("a.parquet", parquet(1), ServerSideEncryption="aws:kms", SSEKMSKeyId="senders")
    if configured:
        project.environment |= {"AWS_SERVER_SIDE_ENCRYPTION": "aws:kms", "AWS_SSE_KMS_KEY_ID": configured}
    if not may_use:
        bucket.rule = lambda request: "forbidden" if "senders" in str(request.headers) else None
    project.run("run", "--once")
    assert bucket.client.head_object(Bucket=bucket.name, Key="in/_applied/a.parquet").get("SSEKMSKeyId") == expected


@pytest.mark.parametrize("fate", ["reset", "reset afterwards"])
def test_each_request_may_have_its_connection_reset_once(project, bucket, fate):
    bucket.put("a.parquet", parquet(1))
    seen = set()

    def reset_the_first_time(request):
        is_new = (request.command, request.path) not in seen
        seen.add((request.command, request.path))
        return fate if is_new else None

    bucket.rule = reset_the_first_time
    assert b"applied a.parquet as version 0" in project.run("run", "--once")
    assert bucket.keys() == ["_applied/a.parquet"]
