"""A panel on a local S3 server, from the vendor's file to the weights."""

import json
import logging
import os
import threading
from collections import Counter

import pandas as pd
import pytest

import mvdask
from mvdask.panel import location
from mvdask.panel.chunks import ChunkReader
from mvdask.panel.lock import sole_writer
from mvdask.panel.store import Store
from tests.oracles import random_returns
from tests.panel import stalls
from tests.panel.test_object_stores import assert_reads_slice
from tests.runtime.processes import assert_least_variance

KEY, SECRET = "DUMMYKEY0123456789", "dummy/secret+0123456789"


class Bucket:
    def __init__(self):
        from moto.server import create_backend_app
        from werkzeug.serving import make_server

        self.ignores = ()
        self._s3 = create_backend_app("s3")
        self.refuses = lambda method, path, count: False
        self.before_write = lambda path: None
        self.requests = Counter()
        self.server = make_server("127.0.0.1", 0, self._answer, threaded=True)
        endpoint = f"http://127.0.0.1:{self.server.port}"
        self.options = {"endpoint_url": endpoint, "key": KEY, "secret": SECRET}
        self.flags = ("--storage-options", json.dumps(self.options))

    def contents(self):
        keys = self._keys()
        return {f"desk/{key}": keys[key].value for key in list(keys)}

    def restore(self, contents):
        for key in list(self._keys()):
            self._backend().delete_object("desk", key)
        for path, value in contents.items():
            self._backend().put_object("desk", path.removeprefix("desk/"), value)

    def _backend(self):
        from moto.core import DEFAULT_ACCOUNT_ID
        from moto.s3.models import s3_backends

        return s3_backends[DEFAULT_ACCOUNT_ID]["aws"]

    def _keys(self):
        return self._backend().get_bucket("desk").keys

    def _answer(self, request, respond):
        asked = request["REQUEST_METHOD"], request["PATH_INFO"]
        self.requests[asked] += 1
        if asked[0] in ("PUT", "POST", "DELETE"):
            self.before_write(asked[1][1:])
        for header in self.ignores:
            request.pop(header, None)
        if not self.refuses(*asked, self.requests[asked]):
            return self._s3(request, respond)
        request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
        # An error that the S3 client does not retry by itself, and that quotes the key.
        respond("403 Forbidden", [("Content-Type", "application/xml")])
        return [f"<Error><Code>AccessDenied</Code><Message>{KEY}</Message></Error>".encode()]


@pytest.fixture(scope="module")
def _bucket():
    import s3fs

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        bucket = Bucket()
        threading.Thread(target=bucket.server.serve_forever, daemon=True).start()
        bucket.files = s3fs.S3FileSystem(**bucket.options)
        bucket.files.mkdir("desk")
        yield bucket
        bucket.server.shutdown()


@pytest.fixture
def bucket(_bucket, monkeypatch):
    monkeypatch.setattr(location, "RETRY_DELAYS", (0, 0, 0))
    monkeypatch.setattr(_bucket, "refuses", _bucket.refuses)
    return _bucket


def assert_no_credentials(*texts):
    for text in texts:
        assert KEY not in text
        assert SECRET not in text


def test_a_job_runs_from_s3_to_s3_on_workers(bucket, client, cli, tmp_path, monkeypatch, caplog):
    times = pd.bdate_range("2020-01-01", periods=300, name="date")
    returns = pd.DataFrame(random_returns(3, 300, 25).astype("float32"), times).add_prefix("S")
    bucket.files.pipe("desk/vendor/returns.csv", returns.astype(float).to_csv().encode())
    monkeypatch.setenv("S3_SECRET", SECRET)
    client.run(lambda: os.environ.update(AWS_EC2_METADATA_DISABLED="true"))
    (tmp_path / "job.toml").write_text(f"""
        store = "s3://desk/panel.zarr"
        [storage]
        endpoint_url = "{bucket.options["endpoint_url"]}"
        key = "{KEY}"
        secret = "${{S3_SECRET}}"
        [ingest]
        sources = ["s3://desk/vendor/returns.csv"]
        [sketch]
        out = "s3://desk/panel.sketch"
        [optimize]
        out = "s3://desk/weights.csv"
    """)
    bucket.refuses = lambda method, path, count: "/returns/c/" in path and count % 2
    with caplog.at_level(logging.INFO):
        outcome = cli("run", tmp_path / "job.toml", "--json")
    assert outcome.status == 0, outcome.err
    assert bucket.requests["PUT", "/desk/panel.zarr/returns/c/0/0"] == 2
    bucket.refuses = lambda *request: False
    bucket.files.invalidate_cache()
    with bucket.files.open("desk/weights.csv") as file:
        weights = pd.read_csv(file, index_col=0)["weight"]
    assert_least_variance(weights, returns)
    written = [bucket.files.cat(path).decode("latin-1") for path in bucket.files.find("desk")]
    records = [path.read_text() for path in (tmp_path / "records").glob("*.json")]
    logs = str((client.get_worker_logs(), client.get_scheduler_logs(), client.get_events()))
    assert records
    assert_no_credentials(outcome.out, outcome.err, caplog.text, logs, *written, *records)


def test_a_chunk_that_s3_always_refuses_is_named(bucket, cli):
    store = "s3://desk/refused.zarr"
    assert cli("synth", "--assets", 20, "--periods", 60, "--out", store, *bucket.flags).status == 0
    bucket.refuses = lambda method, path, count: path.endswith("/returns/c/0/0")
    outcome = cli("optimize", store, *bucket.flags)
    assert outcome.status == 1
    assert f"error: cannot read {store}/returns/c/0/0 after 4 tries" in outcome.err
    assert_no_credentials(outcome.out, outcome.err)


def test_a_read_is_a_slice(bucket):
    assert_reads_slice(location.Location("s3://desk/folder", bucket.options))


def test_a_chunk_costs_one_request(bucket):
    url = "s3://desk/counted.zarr"
    mvdask.synth(url, assets=20, periods=60, storage_options=bucket.options)
    store = Store.open(url, bucket.options)
    bucket.requests.clear()
    assert len(list(ChunkReader(store.location, store.layout).blocks(0, 60))) == 1
    assert bucket.requests == {("GET", "/desk/counted.zarr/returns/c/0/0"): 1}


def test_a_misspelt_bucket_is_not_created(bucket, cli):
    size = ("--assets", 20, "--periods", 60)
    assert cli("synth", *size, "--out", "s3://desk/small.zarr", *bucket.flags).status == 0
    for command in (("synth", *size), ("sketch", "s3://desk/small.zarr")):
        outcome = cli(*command, "--out", "s3://dsek/new", *bucket.flags)
        assert outcome.status == 2
        assert "no bucket 'dsek'" in outcome.err
    assert "dsek" not in bucket.files.ls("", refresh=True)


def test_a_misspelt_storage_option_is_named(bucket, cli):
    options = json.dumps(bucket.options | {"secrte": SECRET})
    outcome = cli("optimize", "s3://desk/panel.zarr", "--storage-options", options)
    assert outcome.status == 2
    assert "storage option 'secrte' is unknown" in outcome.err
    assert_no_credentials(outcome.err)


@pytest.mark.filterwarnings("ignore::mvdask.MvdaskWarning")
@pytest.mark.parametrize("change", stalls.CHANGES if stalls.ALL else ["append twice", "revision"])
def test_a_late_write_undoes_nothing(bucket, monkeypatch, change):
    stalls.prepare(monkeypatch)
    monkeypatch.setattr(bucket, "before_write", bucket.before_write)
    storage = stalls.Storage("s3", bucket, bucket.contents, bucket.restore, bucket.options)
    stalls.assert_undisturbed(storage, change)


@pytest.mark.parametrize("ignored", [(), ("HTTP_IF_MATCH",), ("HTTP_IF_NONE_MATCH",)])
def test_a_server_that_ignores_conditions_is_warned_of(bucket, monkeypatch, recwarn, ignored):
    monkeypatch.setattr(bucket, "ignores", ignored)
    with sole_writer(location.Location("s3://desk/old.zarr", bucket.options)):
        told = [each for each in recwarn if "no conditional writes" in str(each.message)]
    assert len(told) == len(ignored)
