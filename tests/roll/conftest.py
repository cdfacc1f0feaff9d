import secrets
import socket
import subprocess
import sys
import time

import pytest

from tests.harness.daemons import free_port


class Server:
    """moto's S3 server, on loopback."""

    def __init__(self):
        self.port, self._process = free_port(), None
        self.endpoint = f"http://127.0.0.1:{self.port}"

    def start(self):
        command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(self.port)]
        self._process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        for _ in range(600):
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self.port)) == 0:
                    return
            time.sleep(0.1)
        raise AssertionError("moto's server did not start")

    def stop(self):
        self._process.kill()
        self._process.wait()


@pytest.fixture(scope="session")
def s3_server():
    server = Server()
    try:
        server.start()
        yield server
    finally:
        server.stop()


@pytest.fixture
def bucket(s3_server, monkeypatch, tmp_path):
    """A new bucket, with the environment set for it. `bucket.url` is a store in it."""
    import boto3  # slow, so only the processes that run these tests import it

    for name, value in {
        "AWS_ENDPOINT_URL": s3_server.endpoint,
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_CONFIG_FILE": str(tmp_path / "none"),
        "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "none"),
    }.items():
        monkeypatch.setenv(name, value)
    made = boto3.resource("s3", endpoint_url=s3_server.endpoint).create_bucket(
        Bucket=f"b{secrets.token_hex(4)}"
    )
    made.url = f"s3://{made.name}/ticks"
    made.keys = lambda prefix: [
        each.key for each in made.objects.filter(Prefix=f"ticks/{prefix}") if each.size
    ]
    return made
