import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from recorder.base.storage.object_store import RemoteFolder
from recorder.base.storage.s3 import Bucket


@pytest.fixture
def refusing(monkeypatch, tmp_path):
    """A store in eu-west-2 that refuses everything, and a profile whose region is ap-south-1."""

    class Handler(BaseHTTPRequestHandler):
        def refuse(self):
            server.requests.append((self.command, self.path, self.headers["Authorization"].split("/")[2]))
            self.send_response(403)
            self.send_header("x-amz-bucket-region", "eu-west-2")
            self.send_header("Content-Length", "0")
            self.end_headers()
            self.rfile.read(int(self.headers["Content-Length"] or 0))

        do_HEAD = do_GET = do_PUT = do_POST = refuse

        def log_message(self, *words):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.url = [], f"http://127.0.0.1:{server.server_port}"
        # The profile's address stands in for AWS's own, which is what is used when no endpoint is given.
        (tmp_path / "config").write_text(f"[default]\nregion = ap-south-1\nendpoint_url = {server.url}\n")
        monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
        monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "none"))
        monkeypatch.setenv("AWS_ACCESS_KEY_ID", "test")
        monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "test")
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("size", [19, 12 * 2**20])
def test_a_write_is_one_request_so_a_failed_one_leaves_no_parts(refusing, size):
    store = RemoteFolder(f"s3://ticks/prefix?endpoint_override={refusing.url}")
    with pytest.raises(OSError, match="cannot write s3://ticks/prefix/file"):
        store.write("file", bytes(size))
    assert {request[:2] for request in refusing.requests} == {("PUT", "/ticks/prefix/file")}


@pytest.mark.parametrize(("option", "region"), [("", "ap-south-1"), ("&region=us-west-1", "us-west-1")])
def test_with_an_endpoint_the_region_is_the_urls_or_else_the_profiles(refusing, option, region):
    store = RemoteFolder(f"s3://ticks/prefix?endpoint_override={refusing.url}{option}")
    for attempt in (lambda: store.names("journal"), lambda: store.write("file", b"x")):
        with pytest.raises(OSError):
            attempt()
    assert {(method, signed) for method, _, signed in refusing.requests} == {("GET", region), ("PUT", region)}


def test_without_an_endpoint_the_bucket_is_asked_for_its_region(refusing):
    assert Bucket("ticks", {}).region == "eu-west-2"
    assert [request[:2] for request in refusing.requests] == [("HEAD", "/ticks")]
