"""report.html, in a real browser."""

import json
import os
import shutil
import subprocess
from html.parser import HTMLParser

import pytest
import records
from helpers import small_job, strict

import parwri

HOSTILE = "</td><script>document.title='ran'</script><img src=x onerror=alert(1)> $\\frac{ {{7*7}}"
# The page allows no script, so one around it reports what the browser has made of it.
PROBE = """<iframe src="report.html" width="{width}" height="900" onload="
const page = this.contentDocument, all = (name) => [...page.querySelectorAll(name)];
document.body.textContent = JSON.stringify({{
  title: page.title, text: page.body.innerText, scripts: all('script').length,
  images: all('img').map((x) => [x.alt, x.naturalWidth > 0, x.src.slice(0, 5)]),
  links: all('a').every((x) => page.querySelector(x.getAttribute('href'))),
  wide: page.documentElement.scrollWidth > {width},
}})"></iframe>"""


class Text(HTMLParser):
    text = ""

    def handle_data(self, data):
        self.text += data


def text_of(html):
    parser = Text()
    parser.feed(html)
    return parser.text


def browsed(folder, width):
    if (browser := shutil.which("chromium")) is None:
        (pytest.fail if strict() and os.getuid() == 0 else pytest.skip)("chromium is not installed")
    (folder / "probe.html").write_text(PROBE.format(width=width))
    options = ["--headless", "--no-sandbox", "--disable-gpu", "--allow-file-access-from-files"]
    options += ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    options += [f"--user-data-dir={folder / 'profile'}", "--dump-dom"]
    line = [browser, *options, (folder / "probe.html").as_uri()]
    return json.loads(text_of(subprocess.check_output(line, text=True, timeout=120)))


def test_a_browser_shows_the_whole_report_and_users_text_as_text(tmp_path):
    (tmp_path / "log.csv").write_text("depth,vp\n0,2000\n300,2100\n")
    traces = records.pressure() * (records.GX != 620)[:, None]
    job = records.job(records.segy(tmp_path / "shots.sgy", traces), measure=False)
    job["stage"][0] |= {"batch": 1, "iterations": 1, "method": "fwi"}
    job |= {"well": [{"name": HOSTILE, "log": tmp_path / "log.csv", "x": 500.0}], "run": {}}
    result = parwri.invert(job, output=(folder := tmp_path / "<b>run&amp;"))
    page = browsed(folder, 400)
    assert page["title"] == "<b>run&amp;: parwri report"
    assert (page["scripts"], page["links"], page["wide"]) == (0, True, False)
    shown = {name for name, drawn, scheme in page["images"] if drawn and scheme == "data:"}
    assert shown >= {"Velocity", "Wells", "Recorded and predicted", "Batch by batch", "Fit"}
    assert len(shown) == len(page["images"]) == len(list(folder.glob("*.png")))
    for text in (HOSTILE, result.verdict, *result.warnings, "check the file", "[[stage]]"):
        assert text in page["text"]
    recorded, predicted = (result.arrays[f"gather/{name}"] for name in ("recorded", "predicted"))
    assert ((recorded - predicted) ** 2).sum() < 0.01 * (recorded**2).sum()


def test_a_stopped_run_has_a_report_that_says_so_until_it_ends(tmp_path):
    job, stop = small_job(batch=1, iterations=2, method="fwi"), tmp_path / "stop"
    job["run"]["stop_file"] = stop
    with pytest.raises(parwri.Stopped):
        parwri.invert(
            job, output=tmp_path, callback=lambda row, _: row["batch"] < 2 or stop.touch()
        )
    text = text_of((tmp_path / "report.html").read_text())
    assert "Stopped." in text
    assert "after 1 of its 2 batches" in text
    stop.unlink(missing_ok=True)
    result = parwri.invert(job, output=tmp_path, resume=True)
    text = text_of((tmp_path / "report.html").read_text())
    assert result.verdict in text
    assert "Stopped." not in text
