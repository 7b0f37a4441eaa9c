"""A moto S3 server on loopback that can be told to fail or dawdle. Import both fixtures to use `s3`."""

import base64
import hashlib
import io
import logging
import os
import threading
import uuid

import pytest

from tests.clusters.helpers import LOOPBACK, unavailable

KEY_ID = "DUMMYKEYID0123456789"
SECRET = "dummy/secret/that/must/not/leak"


class Server:
    """fault : called with each request's method and path; may return an error's (status, code), or a reply's body."""

    def __init__(self):
        from moto.moto_server.werkzeug_app import create_backend_app
        from werkzeug.serving import make_server

        self.fault = None
        self.requests = []
        self.url = None
        self._moto = create_backend_app("s3")
        # moto's own state is not safe for several threads.
        self._turn = threading.Lock()
        self.http = make_server(LOOPBACK, 0, self._answer, threaded=True)
        self.endpoint = f"http://{LOOPBACK}:{self.http.server_port}"

    def _answer(self, environ, start_response):
        request = environ["REQUEST_METHOD"], environ["PATH_INFO"]
        self.requests.append(request)
        environ["wsgi.input"] = io.BytesIO(environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0)))
        if "delete" in environ["QUERY_STRING"].split("="):
            # As MinIO did until 2025.
            digest = base64.b64encode(hashlib.md5(environ["wsgi.input"].getvalue()).digest()).decode()
            if environ.get("HTTP_CONTENT_MD5") != digest:
                start_response("400 Error", [("Content-Type", "application/xml")])
                return [b"<Error><Code>MissingContentMD5</Code></Error>"]
        error = self.fault and self.fault(*request)
        if isinstance(error, bytes):
            start_response("200 OK", [("Content-Type", "application/xml")])
            return [error]
        if error:
            start_response(f"{error[0]} Error", [("Content-Type", "application/xml")])
            body = f"<Error><Code>{error[1]}</Code><Message>key {KEY_ID} failed</Message></Error>"
            return [] if request[0] == "HEAD" else [body.encode()]
        with self._turn:
            return list(self._moto(environ, start_response))


@pytest.fixture(scope="session")
def s3_server():
    try:
        import s3fs  # noqa: F401

        server = Server()
    except ImportError as error:
        unavailable(f"needs {error.name}")
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    threading.Thread(target=server.http.serve_forever, daemon=True).start()
    yield server
    server.http.shutdown()


@pytest.fixture
def s3(s3_server, monkeypatch):
    """The server, with `url` set to a new bucket. This process and its children know no other S3."""
    import s3fs

    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_S3"))]:
        monkeypatch.delenv(name)
    for name, value in {
        "AWS_ENDPOINT_URL": s3_server.endpoint,
        "AWS_ACCESS_KEY_ID": KEY_ID,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": LOOPBACK,
    }.items():
        monkeypatch.setenv(name, value)
    s3fs.S3FileSystem.clear_instance_cache()  # or a client would go on talking to another module's server
    bucket = f"bucket-{uuid.uuid4().hex[:8]}"
    s3fs.S3FileSystem().call_s3("create_bucket", Bucket=bucket)
    s3_server.url = f"s3://{bucket}"
    s3_server.requests.clear()
    yield s3_server
    s3_server.fault = None
