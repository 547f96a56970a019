"""Download the public files that the benchmarks and jobs/ read, and check each one's SHA-256."""

import argparse
import hashlib
import io
import os
import sys
import tomllib
import urllib.request
from http.client import HTTPException
from pathlib import Path
from urllib.parse import quote

import numpy as np

from parwri.io.atomic import replacing

HERE = Path(__file__).resolve().parent


def download(address: str, table: bool) -> bytes:
    with urllib.request.urlopen(address, timeout=60) as response:
        content = response.read()
    if table:
        np.save(stored := io.BytesIO(), np.loadtxt(io.BytesIO(content)).astype("<f4").T)
        return stored.getvalue()
    return content


def geometry(content: bytes) -> bytes:
    """Of a little-endian SEG-Y file of floats: each trace header up to its sampling."""
    stride = 240 + 4 * int.from_bytes(content[3220:3222], "little")
    return b"".join(content[at : at + 114] for at in range(3600, len(content), stride))


def digest(content: bytes, source: dict) -> str:
    return hashlib.sha256(geometry(content) if source.get("geometry") else content).hexdigest()


def fetch(address: str, target: Path, checksum: str, source: dict) -> None:
    """A file that is already there is checked, and never replaced."""
    present = target.exists()
    content = target.read_bytes() if present else download(address, source.get("table", False))
    if digest(content, source) != checksum:
        raise ValueError("the file here differs, so move it away" if present else "wrong checksum")
    if not present:
        target.parent.mkdir(parents=True, exist_ok=True)
        with replacing(target) as partial:
            partial.write_bytes(content)


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", help="only these, such as models or recorded/land")
    default = os.environ.get("PARWRI_DATA", HERE.parent / "public")
    parser.add_argument("--output", type=Path, default=default, help="default: %(default)s")
    parser.add_argument("--manifest", type=Path, default=HERE / "public.toml")
    options, failed = parser.parse_args(argv), 0
    manifest = tomllib.loads(options.manifest.read_text(encoding="utf-8"))
    sources = [
        source
        for source in manifest["source"]
        if any(map(Path(source["folder"]).is_relative_to, options.folders or [""]))
    ]
    if not sources:
        parser.error(f"the manifest has nothing under {', '.join(options.folders)}")
    for source in sources:
        print(f"{source['folder']}: {source['credit']}", flush=True)
        for name, checksum in source["files"].items():
            published = source.get("published", name)
            if isinstance(published, dict):
                published = published[name]
            path = quote(f"{source['path']}/{published}")
            address = manifest["address"].format_map(source | {"path": path})
            target = options.output / source["folder"] / name
            try:
                fetch(address, target, checksum, source)
            except (OSError, ValueError, HTTPException) as error:
                print(f"{target}, from {address}: {error}", file=sys.stderr)
                failed += 1
    print(f"{failed} files are missing or wrong" if failed else f"All are in {options.output}")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
