"""The download, against a server on the loopback interface."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pandas as pd
import pytest
import rdata

from ngdag_jax import datasets
from ngdag_jax.core.errors import InputError
from tests.shared_files import shared_file

PINNED_HASH = datasets._LEUKEMIA_SHA256
TABLE = pd.DataFrame({"AKT": [1.5, 2.5], "BAD": [3.0, 4.0]})


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        if self.server.content is None:
            return  # The connection drops, as it does when the network fails.
        self.send_response(200)
        self.end_headers()
        self.wfile.write(self.server.content)

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    rdata.write_rda(tmp_path / "served.rda", {"leukemia": TABLE})
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.content, server.requests = (tmp_path / "served.rda").read_bytes(), 0
        server.url = f"http://127.0.0.1:{server.server_port}/leukemia.rda"
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(datasets, "_LEUKEMIA_URL", server.url)
        monkeypatch.setattr(
            datasets, "_LEUKEMIA_SHA256", hashlib.sha256(server.content).hexdigest()
        )
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_the_file_is_downloaded_once_and_again_if_the_cache_is_damaged(server, tmp_path):
    for _ in range(2):
        assert datasets.leukemia(cache=tmp_path).to_dict("list") == TABLE.to_dict("list")
    assert server.requests == 1
    (tmp_path / "leukemia.rda").write_bytes(b"damaged")
    assert datasets.leukemia(cache=tmp_path).to_dict("list") == TABLE.to_dict("list")
    assert server.requests == 2


@pytest.mark.parametrize(("content", "cause"), [(b"other", "wrong SHA-256"), (None, "offline")])
def test_a_failed_download_says_where_to_get_the_file(server, tmp_path, content, cause):
    server.content = content
    with pytest.raises(InputError, match=f"{cause}.*{server.url}"):
        datasets.leukemia(cache=tmp_path / "cache")
    assert not list((tmp_path / "cache").iterdir())


def test_a_local_copy_is_checked_against_the_pinned_hash(server, tmp_path, monkeypatch):
    monkeypatch.setattr(datasets, "_LEUKEMIA_SHA256", PINNED_HASH)
    with pytest.raises(InputError, match="is not BCDAG's"):
        datasets.leukemia(tmp_path / "served.rda")
    with pytest.raises(InputError, match="Cannot read"):
        datasets.leukemia(tmp_path / "absent.rda")
    assert datasets.leukemia(shared_file("data/leukemia.rda")).shape == (68, 18)
    assert server.requests == 0
