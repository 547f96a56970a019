import re
import subprocess
import sys
from pathlib import Path


def test_damaged_files_are_read_or_refused(tmp_path):
    script = Path(__file__).parents[2] / "scripts/fuzz.py"
    line = [sys.executable, script, "--seconds", "3", "--output", tmp_path]
    done = subprocess.run(line, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    assert re.fullmatch(r"\d\d+ read, \d\d+ refused, 0 failed\n", done.stdout)
