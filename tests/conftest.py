import gc
import os
import shutil
import sys
from typing import NamedTuple

import filelock
import hypothesis
import pytest

import faultbank
from benchmarks import public_data
from faultbank.cli.console import COMPILING
from faultbank.cli.main import main
from faultbank.evaluation import fit_baselines, peers
from faultbank.reports import diagnosis_report, pages  # noqa: F401 - it keeps the true `png`
from tests.databases import postgres_server
from tests.fleets import fleet_log, with_bias
from tests.support import INPUTS, THOROUGH, biased, strip_log, tank_log

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
for name in ("MLFLOW_TRACKING_URI", "FAULTBANK_TOKEN", "FAULTBANK_NOTIFY", "FAULTBANK_URL"):
    os.environ.pop(name, None)

BRIEF_BASELINES = [
    (peers, "_ROUNDS", 2),
    (fit_baselines, "_ROUNDS", (2, 2)),
    (fit_baselines, "_RAW_CELLS", 2000),
]

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


def pytest_collection_finish():
    # With torch and MLflow loaded, looking for garbage would take a tenth of the time.
    gc.freeze()
    gc.set_threshold(100_000)


@pytest.fixture(scope="session", autouse=True)
def studies_draw_once():
    """Rendering takes longer than a small fit, so each process renders a study's plots only once.

    Every figure is still built. The commands that tests start render all of theirs.
    """
    with pytest.MonkeyPatch.context() as patch:
        render, pictures = pages.png, {}

        def once(figure):
            kind = tuple((axis.get_title(), axis.get_xlabel()) for axis in figure.axes[:1])
            return pictures.get(kind) or pictures.setdefault(kind, render(figure))

        patch.setattr(pages, "png", once)
        yield


@pytest.fixture(scope="session", autouse=True)
def _brief_baselines():
    """Their trees take longer than a small fit, and most tests never read their figures."""
    full = [(module, name, getattr(module, name)) for module, name, _ in BRIEF_BASELINES]
    with pytest.MonkeyPatch.context() as patch:
        for setting in BRIEF_BASELINES:
            patch.setattr(*setting)
        yield full


@pytest.fixture
def full_baselines(_brief_baselines, monkeypatch):
    """For every test that reads them."""
    for setting in _brief_baselines:
        monkeypatch.setattr(*setting)


@pytest.fixture(scope="session")
def made_once(tmp_path_factory):
    """Calls `make(path)` in whichever test process first needs that path."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder

    def made(name, make):
        with filelock.FileLock(folder / f"{name}.lock"):
            if not (folder / name).exists():
                make(folder / name)
        return folder / name

    return made


@pytest.fixture(scope="session")
def model_folder(made_once):
    def make(path):
        faultbank.fit(tank_log(3000, 0), inputs=INPUTS, settings=THOROUGH).save(path)

    return made_once("tank", make)


@pytest.fixture(scope="session")
def grid_model_folder(made_once):
    def make(path):
        sizes = {"fault_size": (0.5, 2), "fault_unit": "signal"}
        faultbank.fit(strip_log(1000, 0), position="x", **sizes).save(path)

    return made_once("strip", make)


@pytest.fixture(scope="session")
def fleet_folder(made_once):
    def make(path):
        faultbank.fit(fleet_log(700, 0), asset="tank", inputs=INPUTS, settings=THOROUGH).save(path)

    return made_once("fleet", make)


@pytest.fixture(scope="session")
def fleet(fleet_folder):
    return faultbank.load(fleet_folder)


@pytest.fixture(scope="session")
def faulty_fleet_log():
    """The level of T3 reads 0.8 too high from time 50, which is row 100 of its 200."""
    return with_bias(fleet_log(200, 1), "T3", "level", 0.8, 50)


@pytest.fixture(scope="session")
def model(model_folder):
    return faultbank.load(model_folder)


@pytest.fixture(scope="session")
def grid_model(grid_model_folder):
    return faultbank.load(grid_model_folder)


@pytest.fixture(scope="session")
def faulty_log():
    """The flow sensor reads 0.8 too high from row 200, which is time 100."""
    return biased(tank_log(400, 1), "flow", 0.8, 200)


@pytest.fixture(scope="session")
def faulty_grid_log():
    """Position 3.5 reads 1.2 too high from time 60."""
    log = strip_log(150, 1)
    return log.assign(heat=log["heat"] + 1.2 * ((log["x"] == 3.5) & (log["time"] >= 60)))


@pytest.fixture(scope="session")
def data():
    if not public_data.ROOT.is_dir():
        reason = f"the public data is not in {public_data.ROOT}; set FAULTBANK_DATA"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return public_data


class Finished(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def cli(tmp_path, monkeypatch, capfd):
    """Runs the command in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["faultbank", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        out, err = capfd.readouterr()
        return Finished(stopped.value.code or 0, out, err.replace(f"{COMPILING}\n", ""))

    return run


@pytest.fixture(scope="session")
def postgres():
    with postgres_server() as server:
        yield server


@pytest.fixture(params=["sqlite", "postgresql"])
def database(request, tmp_path):
    """The URL of an empty one."""
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/plant.db"
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
def page():
    if not (chromium := shutil.which("chromium") or shutil.which("google-chrome")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    offline = (
        "--disable-background-networking",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    )
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=offline)
        opened = browser.new_page(viewport={"width": 390, "height": 700})
        errors = []
        opened.on("pageerror", lambda error: errors.append(error))
        yield opened
        browser.close()
    assert not errors
