"""The report's player of RESTART trees, in a real browser."""

import re
from pathlib import Path

import pytest

import bluemoon
from bluemoon.report.player import recording_of


@pytest.fixture
def estimate(ruin):
    return bluemoon.load(ruin, constants={"n": 7}).estimate(strategy="bfs", thresholds=[(2, 3), (4, 3)], seed=1)


def test_the_recorded_trees_obey_restart(estimate):
    recording = recording_of(estimate)
    arrows = {tuple(arrow) for arrow in recording["arrows"]}
    importance = recording["importance"]
    scores = []
    for tree in recording["trees"]:
        where = {0: recording["start"]}
        floor = {0: -float("inf")}
        for step in tree["steps"]:
            assert where[step["trial"]] == step["source"]
            assert (step["source"], step["target"]) in arrows
            crossed = [one for one in (2, 4) if importance[step["source"]] < one <= importance[step["target"]]]
            assert len(step["born"]) == 2 * len(crossed)
            if step["outcome"] != "end":
                assert (step["outcome"] == "fall") == (importance[step["target"]] < floor[step["trial"]])
            where |= dict.fromkeys([step["trial"], *step["born"]], step["target"])
            floor |= dict.fromkeys(step["born"], importance[step["target"]])
            if step["outcome"] in ("fall", "end"):
                for trial in (step["trial"], *step["also"]):
                    del where[trial]
            scores.append(step["score"])
        assert not where
    assert sorted(set(scores)) == [0, pytest.approx(1 / 9)]


@pytest.mark.long
def test_a_student_can_step_play_and_go_back(estimate, browser, tmp_path):
    bluemoon.write_report(estimate, tmp_path / "r.html")
    page, problems, requests = browser.new_page(), [], []
    page.on("pageerror", problems.append)
    page.on("console", problems.append)
    page.on("request", lambda request: requests.append(request.url))
    page.clock.install()
    page.goto((tmp_path / "r.html").as_uri())
    story, tally = page.locator(".story"), page.locator(".tally")
    assert story.inner_text() == "The main trial starts in x=1, with the weight 1."
    assert page.locator(".graph .state").count() == 8

    told = []
    while page.locator(".forward").is_enabled():
        page.locator(".forward").dispatch_event("click")
        told.append(story.inner_text())
    assert any("splits into 3 trials, which weigh 0.333 each" in sentence for sentence in told)
    assert any("fallen below the threshold" in sentence for sentence in told)
    assert any("x=7, which is the goal. It scores 0.111" in sentence for sentence in told)
    assert re.search(r"Trials alive: 0\. This tree's sample is 0\.\d", tally.inner_text())

    page.locator(".back").click()
    assert story.inner_text() == told[-2]
    page.locator("select").select_option(label="One that never splits")
    page.locator(".play").click()
    page.clock.run_for(60_000)
    assert tally.inner_text().endswith("This tree's sample is 0.")
    assert not problems
    assert [url for url in requests if not url.startswith("data:")] == [page.url]


def test_a_page_without_a_small_chain_has_no_script(cli, tandem):
    cli(tandem, "--rarevent", "tr", "auto", "--seed", "1", "--report", "r.html")
    assert "<script" not in Path("r.html").read_text()
