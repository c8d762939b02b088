import json
import shutil
from pathlib import Path
from typing import NamedTuple

import pytest
from playwright.sync_api import sync_playwright

from bluemoon.cli import run

ROOT = Path(__file__).parent.parent


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="also run the long statistical tests")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--long"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("long")])
        items[:] = [item for item in items if not item.get_closest_marker("long")]


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def results(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: Outcome(run(list(map(str, arguments))), *capsys.readouterr())


@pytest.fixture
def root():
    return ROOT


@pytest.fixture
def models():
    return ROOT / "tests" / "models"


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def tandem():
    return ROOT / "prism_models" / "tandem_queue.prism"


@pytest.fixture
def ruin(tmp_path):
    """A gambler with one coin wins n with probability 1 / (2^n - 1)."""
    path = tmp_path / "a gambler.txt"
    path.write_text("""dtmc
        const int n;
        const double p = 1/3;
        module gambler
          x : [0..n] init 1;
          [] x>0 & x<n -> p : (x'=x+1) + 1-p : (x'=x-1);
          [] x=0 | x=n -> true;
        endmodule
        label "goal" = x=n;
        label "stop" = x=0;
    """)
    return path
