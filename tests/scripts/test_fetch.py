"""Downloads from a server on loopback."""

import fnmatch
import hashlib
import io
import re
import threading
import tomllib
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import fetch
import numpy as np
import pytest

MANIFEST = tomllib.loads((fetch.HERE / "public.toml").read_text(encoding="utf-8"))
FILES = {f"{s['folder']}/{name}": x for s in MANIFEST["source"] for name, x in s["files"].items()}
TABLE = np.arange(6, dtype="<f4").reshape(3, 2)


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (folder := tmp_path / "site/a/b/c0ffee/two words").mkdir(parents=True)
    (folder / "model.bin").write_bytes(b"right")
    np.savetxt(folder / "table.dat", TABLE)
    np.save(stored := io.BytesIO(), TABLE.T)
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "site")
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        text = (
            f'address = "http://127.0.0.1:{server.server_port}/{{repository}}/{{commit}}/{{path}}"'
        )
        for local, name, content, more in (
            ("good", "model.bin", b"right", ""),
            ("good/table", "t.npy", stored.getvalue(), 'published = "table.dat"\ntable = true'),
            ("changed", "model.bin", b"other", ""),
            ("gone", "lost.bin", b"", ""),
        ):
            text += (
                f'\n[[source]]\ncredit = "Its owner"\nrepository = "a/b"\ncommit = "c0ffee"\n'
                f'path = "two words"\nfolder = "{local}"\n{more}\n'
                f'files."{name}" = "{hashlib.sha256(content).hexdigest()}"'
            )
        (manifest := tmp_path / "manifest.toml").write_text(text)
        line = ["--manifest", str(manifest), "--output", str(tmp_path / "out")]
        yield lambda *folders: fetch.main([*line, *folders])
        server.shutdown()


def test_only_files_with_the_right_checksum_are_kept(run, tmp_path, capsys):
    assert run() == 1
    assert {p.name for p in (tmp_path / "out").iterdir()} == {"good"}
    assert np.array_equal(np.load(tmp_path / "out/good/table/t.npy"), TABLE.T)
    out, err = capsys.readouterr()
    assert "Its owner" in out and "wrong checksum" in err and "404" in err


def test_a_file_is_fetched_once_and_never_replaced(run, tmp_path):
    assert run("good") == 0
    next((tmp_path / "site").rglob("model.bin")).unlink()
    assert run("good") == 0
    (mine := tmp_path / "out/good/model.bin").write_bytes(b"mine")
    assert run("good") == 1 and mine.read_bytes() == b"mine"


def test_the_manifest_has_every_file_that_a_job_reads():
    jobs = "".join(path.read_text("utf-8") for path in fetch.HERE.parent.glob("jobs/*.toml"))
    named = set(re.findall(r'\$PARWRI_DATA/([^"]+)', jobs))
    assert named and all(fnmatch.filter(FILES, name) for name in named)


def test_the_checksums_are_those_of_the_files(public_data):
    found = {
        path: fetch.digest((public_data / path).read_bytes(), source)
        for source in MANIFEST["source"]
        for path in (f"{source['folder']}/{name}" for name in source["files"])
        if (public_data / path).exists()
    }
    assert found and found.items() <= FILES.items()
