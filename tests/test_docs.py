"""The commands in the documentation and in the bundled models run, and print what is shown."""

import re
import shlex
from pathlib import Path

import pytest

import bluemoon

ROOT = Path(__file__).parent.parent
TRANSCRIPT = re.compile(r"^\$ (?:scripts/)?bluemoon (.*)\n((?:(?!\$ |```).*\n)*)", re.MULTILINE)


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.long
@pytest.mark.parametrize(
    "page", [page for page in PAGES if TRANSCRIPT.search(page.read_text())], ids=lambda page: page.name
)
def test_the_transcripts_on_a_page(cli, page):
    cli("--examples", "prism_models")
    for text, name in re.findall(r"```prism\n(// (\w+\.(?:prism|sa|dft)).*?)```", page.read_text(), re.DOTALL):
        Path(name).write_text(text)
    for command, shown in TRANSCRIPT.findall(page.read_text()):
        outcome = cli(*shlex.split(command))
        assert outcome.code == (3 if "not converged" in shown else 0), command
        for line in shown.splitlines():
            pattern = ".*".join(map(re.escape, line.split("...")))
            assert re.search(f"^{pattern}$", outcome.out + outcome.err, re.MULTILINE), (command, line, outcome.out)


@pytest.mark.long
@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_the_python_on_a_page(page, cli):
    cli("--examples", "prism_models")
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
        exec(block, names)
    assert names["estimate"].converged


def test_links_between_pages_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
            file = page.parent / (target or page.name)
            assert file.exists(), (page, target)
            titles = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE) if anchor else []
            anchors = [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
            assert not anchor or anchor in anchors, (page, target, anchor)


@pytest.mark.long
def test_the_properties_by_example_can_be_solved_and_estimated(cli):
    page = (ROOT / "docs/properties.md").read_text()
    rows = re.findall(r"^\| .*? \| `(.*?)` \|(?: `(.*?)` \|)?$", page, re.MULTILINE)
    cost = re.search(r'rewards "cost".*?endrewards', page, re.DOTALL)[0]
    Path("costly.prism").write_text(Path(bluemoon.examples()["disk_array"]).read_text() + cost)
    assert len(rows) > 10
    for query, switches in rows:
        estimating = [*switches.split(), "--validate", "--seed", "1"] if switches else []
        assert cli("costly.prism", "-pf", query, *estimating).code == 0, query


@pytest.mark.long
@pytest.mark.parametrize("name", bluemoon.examples())
def test_the_commands_in_a_bundled_model(cli, name):
    cli("--examples", ".")
    commands = re.findall(
        r"^//   bluemoon (.*?)(?: {4,}(?:exact: ([\d.e-]+\d))?.*)?$",
        bluemoon.examples()[name].read_text(),
        re.MULTILINE,
    )
    assert commands
    for command, exact in commands:
        outcome = cli(*shlex.split(command.replace("timeout=5", "timeout=1")), "--json", "--seed", "1")
        assert outcome.code in ((0, 3) if "timeout" in command else (0,)), (command, outcome.err)
        if exact:
            result = outcome.results[0]
            assert (result["exact"] or result["value"]) == pytest.approx(
                float(exact), rel=1e-3 if result["exact"] else 0.25, abs=0
            )


def test_examples_are_listed_and_never_copied_over_a_users_changes(cli):
    assert all(name in cli("--examples").out for name in bluemoon.examples())
    Path("five_states.prism").write_text("mine")
    assert "left as it is" in cli("--examples", ".").err
    assert Path("five_states.prism").read_text() == "mine"
