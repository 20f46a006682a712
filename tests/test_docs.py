"""Runs the `sh` and `python` blocks of the docs. A block that opens with `# name.ext` is a file."""

import contextlib
import functools
import importlib
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest

import faultbank
from tests.support import (
    FAULTBANK,
    QUICK,
    QUICK_FLAGS,
    ROOT,
    SMALL_FLAGS,
    serving,
    strip_log,
    tank_log,
)

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SHORT_TURBINE = (
    "dataset.runs=250",
    "plant.duration=12",
    "alarms.longest_window=50",
    "limits.repeats=1",
)


def blocks(page):
    return re.findall(r"^```(sh|python|toml)\n(.*?)^```", page.read_text(), re.M | re.S)


def made_small(words):
    if words[0] not in ("fit", "run", "train"):
        return words
    if words[0] == "fit" and not {
        "--tune",
        "--labelled",
        "--labels",
        "--equations",
        "--position",
    } & {*words}:
        return [*words, *SMALL_FLAGS, "--no-track"]
    smaller = [f"--set={setting}" for setting in SHORT_TURBINE if "turbine" in words]
    quick = [flag for flag in QUICK_FLAGS if "--dataset" not in words or "dataset." not in flag]
    return [*words, *quick, *smaller, "--set=mlp.steps=200", "--set=limits.repeats=1", "--no-track"]


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, cli, model_folder, faulty_log, monkeypatch):
    tank_log(1200, 0).to_csv("healthy.csv", index=False)
    faulty_log.to_csv("today.csv", index=False)
    strip_log(400, 0).to_csv("strip.csv", index=False)
    shutil.copytree(model_folder, "models/tank")
    monkeypatch.setattr(faultbank, "fit", functools.partial(faultbank.fit, settings=QUICK))
    names = {}
    with contextlib.ExitStack() as servers:
        for language, text in blocks(page):
            if file := re.match(r"# (\w+\.\w+)\n", text):
                Path(file[1]).write_text(text)
            elif language == "python":
                exec(text, names)
            for line in text.splitlines() if language == "sh" else ():
                program, *words = shlex.split(line, comments=True)
                if program == "make":
                    subprocess.run(["make", "--dry-run", *words], cwd=ROOT, check=True)
                elif program == "curl":
                    address = str(names["client"].base_url).rstrip("/")
                    words = [word.replace("http://127.0.0.1:8000", address) for word in words]
                    names["reply"] = subprocess.check_output(["curl", "--noproxy", "*", *words])
                    assert re.search(b'"fault":"(flow|leak)"', names["reply"])
                elif words[0] == "serve":
                    names["client"] = servers.enter_context(serving([*FAULTBANK, *words]))
                else:
                    ended = cli(*words if page.name == "tutorial.md" else made_small(words))
                    assert (program, ended.code) == ("faultbank", 0), ended.err
    if page.name == "tutorial.md":
        assert b'"state":"acknowledged","asset":null,"fault":"leak"' in names["reply"]
        events = pd.read_csv("events.csv")
        assert events["fault"].tolist() == ["unknown", "temperature"]
        assert events["high_at"].notna().tolist() == [False, True]
        late = pd.Timestamp(events["onset"][1]) - pd.Timestamp("2025-03-11 04:48")
        assert abs(late) < pd.Timedelta("1h")
        ranking = pd.read_csv("ranking.csv").query("urgency > 0")
        assert ranking["asset"].tolist() == ["loop-3", "loop-5"]
        assert Path("example/healthy.csv").read_text()[:109] in page.read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, heading in re.findall(r"\]\(([^):#]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists()
        title = f"# {heading.replace('-', ' ')}"
        assert not heading or title in (page.parent / target).read_text().lower()


def test_the_reference_names_only_what_exists():
    rows = (ROOT / "docs/reference.md").read_text().partition("| module under")[2]
    for modules, names in re.findall(r"^\| (`.*?) \| (.*) \|$", rows, re.M):
        found = [importlib.import_module(f"faultbank.{m}") for m in re.findall(r"`(.*?)`", modules)]
        for name in re.findall(r"`(.*?)`", names):
            assert any(hasattr(module, name) for module in found), name
