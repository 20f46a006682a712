"""Run by .ci/check-wheel beside a model of the example, with the Python of a small install."""

import subprocess
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support import running, serving

command, log = [sys.argv[1], "-m", "faultbank"], Path("example/later.csv")
events = subprocess.check_output([*command, "diagnose", "model", log, "--events"], text=True)
assert "temperature" in events

with serving([*command, "serve", "model"]) as client:
    for route in ("/", "/version", "/metrics"):
        client.get(route).raise_for_status()
    assert "temperature" in client.post("/report", content=log.read_bytes()).raise_for_status().text

with running([*command, "watch", "model", log], stdout=subprocess.PIPE) as watcher:
    assert any(b"temperature" in line for line in watcher.stdout)

refused = subprocess.run([*command, "run", "linear"], capture_output=True, text=True)
assert "is not installed" in refused.stderr, refused.stderr
