import base64
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import bluemoon
from bluemoon.simulation.records import ROOT
from bluemoon.simulation.tracing import trace
from bluemoon.simulation.walker import END

ESTIMATE = ("--rarevent", "tr", "auto", "--validate")
HOSTILE = "// </pre><script>document.title='broken'</script> & $x^$\n"


def sections(path):
    return re.findall(r'<section class="(\w+)"', Path(path).read_text())


@pytest.mark.long
def test_the_page_works_offline_on_a_desk_and_on_a_phone(cli, tandem, browser):
    Path("<b>.prism").write_text(HOSTILE + tandem.read_text())
    assert (
        cli("<b>.prism", *ESTIMATE, "--seed", "1", "-const", "c=6:2:8", "--repeat", "5", "--report", "r.html").code == 0
    )
    shown = []
    for width in (1200, 360):
        page, requests, problems = browser.new_page(viewport={"width": width, "height": 700}), [], []
        page.on("request", lambda request, seen=requests: seen.append(request.url))
        page.on("console", lambda message, seen=problems: seen.append(message.text))
        page.goto(Path("r.html").resolve().as_uri())
        images = page.evaluate("[...document.images].map(i => [i.naturalWidth, i.currentSrc])")
        assert len(images) == page.locator("figcaption").count() == 7
        assert all(natural_width > 0 for natural_width, _ in images)
        assert [url for url in requests if not url.startswith("data:")] == [page.url]
        assert not problems
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.locator(".value").bounding_box()["y"] < 700
        assert re.match(r"5\.\d+e-06 to 0\.0001", page.locator(".value").inner_text())
        assert "5.602363637e-06" in page.locator("main").inner_text()
        assert (page.locator("script").count(), page.locator("h1").inner_text()) == (0, "<b>.prism")
        assert HOSTILE in page.locator("footer details pre").text_content()
        shown.append(images[0][1])
    assert shown[0] != shown[1]


@pytest.mark.long
def test_the_command_on_the_page_reproduces_the_result(cli, ruin):
    first = cli(ruin, "-const", "n=12", *ESTIMATE, "--report", "r.html", "--json").results[0]
    command = re.search(r"<pre>bluemoon (.*)</pre>", Path("r.html").read_text())[1].replace("&#39;", "'")
    assert cli(*shlex.split(command)).results[0]["value"] == first["value"]
    assert sections("r.html") == ["chain", "player", "tree", "thresholds", "convergence"]


@pytest.mark.long
@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (
            ["-const", "n=4", "-pf", "P=? [ F x=n ]; P=? [ G F x=0 ]; P>0 [ X x=0 ]", "-ss"],
            ["distribution", *["chain"] * 4],
        ),
        (["-const", "n=4:6", "-pf", "P=? [ F x=n ]"], ["range", "chain"]),
        (["-const", "n=6", "--rarevent", "tr", "nosplit", "--rareconf", ".95", "2%"], ["chain", "convergence"]),
        (["-const", "n=60", *ESTIMATE, "--rareparams", "method=effort"], ["chain", "thresholds", "convergence"]),
        (["-const", "n=60", *ESTIMATE, "-pf", "P=? [ F<=80 x=30 ]"], ["chain", "tree", "thresholds", "convergence"]),
    ],
)
def test_sections_that_do_not_apply_are_left_out(cli, ruin, arguments, expected):
    cli(ruin, *arguments, "--seed", "1", "--report", "r.html")
    assert sections("r.html") == expected


def test_a_large_chain_makes_no_large_page(cli, tandem):
    query = "P=? [ q2>0 U q2=14 ]"
    cli(tandem, "-const", "c=400", "-pf", query, "--rarevent", "tr", "bfs", "--seed", "1", "--report", "r.html")
    assert "chain" in sections("r.html")
    assert Path("r.html").stat().st_size < 1_500_000


@pytest.mark.parametrize(("name", "start"), [("f.png", b"\x89PNG"), ("f.pdf", b"%PDF"), ("f.svg", b"<?xml")])
def test_a_plot_is_saved_in_the_format_of_its_name(cli, ruin, name, start):
    assert cli(ruin, "-const", "n=2:5", "-pf", "P=? [ F x=n ]", "--plot", name).code == 0
    assert Path(name).read_bytes().startswith(start)


def test_a_plot_of_nothing_is_refused_before_the_work(cli, ruin):
    assert cli(ruin, "-const", "n=2", "-pf", "x", "--plot", "f.png", "--figure", "distribution").code == 2
    assert cli(ruin, "-const", "n=2:3", "-pf", "x", "--plot", "f.gif").code == 2
    unexplained = cli(ruin, "-const", "n=2", "-pf", "x", "--plot", "f.png", "--figure", "sensitivity")
    assert (unexplained.code, unexplained.out) == (2, "") and "--explain" in unexplained.err


@pytest.mark.long
def test_each_value_of_a_constant_shows_its_own_routes(cli):
    array, values = bluemoon.examples()["disk_array"], "disk_failure=[1e-3,1e-7]"
    cli(array, "-pf", 'S=? [ "goal" ]', "-const", values, "--explain", "--report", "r.html")
    page = Path("r.html").read_text()
    first, second = re.findall(r"<tr><td>disk_failure=.*</tr>", page)
    assert "lost (in array)" in first and "broken (in controllers)" in second and "lost" not in second
    assert "is for disk_failure=1.0E-7." in page


def test_a_range_is_drawn_on_a_log_scale_down_to_1e_300(ruin):
    results = [bluemoon.load(ruin, constants={"n": n}).solve("P=? [ F x=n ]") for n in (100, 500, 990)]
    figure = bluemoon.figure(results)
    assert figure.axes[0].lines[0].get_ydata() == pytest.approx(-np.log10(2) * np.array([100, 500, 990]))
    assert base64.b64encode(figure._repr_png_()).startswith(b"iVBOR")


def test_the_traced_tree_obeys_restart(ruin):
    setup = bluemoon.load(ruin, constants={"n": 12}).estimate(strategy="bfs", split=3, seed=1).details.main.setup
    traced = trace(setup.simulator, setup.splitting, 200, 100_000, "test")
    levels, parents = traced.levels, traced.parents
    children = np.bincount(parents[parents != ROOT], minlength=len(parents))
    rose = levels > np.where(parents == ROOT, 0, levels[parents])
    assert traced.complete
    assert traced.gains.any()
    assert set(children[rose]) == {3}
    assert set(children[~rose]) == {0, 1}
    assert not children[levels == END].any()


def test_the_cost_of_plain_monte_carlo_is_what_it_really_takes(ruin):
    from bluemoon.report.plain_cost import plain_cost

    model = bluemoon.load(ruin, constants={"n": 10})
    split = model.estimate(precision="5%", seed=1)
    width = f"{100 * (split.interval.high - split.interval.low) / split.value}%"
    plain = model.estimate(strategy="nosplit", precision=width, seed=1)
    assert plain_cost(split).steps == pytest.approx(plain.steps, rel=0.15)
