"""Figures and tables must not mislead."""

import csv
import io
import math
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import bluemoon
from bluemoon.report.levels import multiplied_out

QUERY = "P=? [ q2>0 U q2=c ]"


def words_in(figure):
    figure.draw_without_rendering()
    return [text.get_text() for text in figure.findobj(lambda artist: hasattr(artist, "get_text"))]


@pytest.fixture(scope="module")
def too_low():
    """RESTART never sees the chillers fail."""
    model = bluemoon.load(bluemoon.examples()["server_room"], constants={"reboot": 0.5})
    return model.estimate(rarevent="ss", method="restart", seed=1)


@pytest.mark.parametrize("name", ["tree", "thresholds", "convergence"])
def test_an_unconverged_estimate_is_marked(too_low, tandem, name):
    assert "not converged" in words_in(too_low.figure(name))
    assert "not converged" not in words_in(bluemoon.load(tandem).estimate(seed=1).figure(name))


@pytest.mark.parametrize("name", ["range", "work", "strategies", "coverage"])
def test_it_is_marked_among_others(tandem, name):
    def estimate(c, **options):
        return bluemoon.load(tandem, constants={"c": c}).estimate(QUERY, seed=1, **options)

    results = [estimate(5), estimate(8), *estimate(8, samples=300, repeat=2)]
    assert any("not converged" in text for text in words_in(bluemoon.figure(results, name)))


def test_the_band_ends_at_the_printed_interval(too_low, tandem):
    sound = bluemoon.load(tandem).estimate(seed=2)
    for result, unscaled in ((too_low, lambda y: 10**y), (sound, lambda y: y * 1e-9)):
        x, y = result.figure("convergence").axes[0].collections[0].get_paths()[0].vertices.T
        ends = y[x == x.max()]
        assert unscaled(np.array([ends.min(), ends.max()])) == pytest.approx(result.interval, rel=1e-6, abs=0)


@pytest.mark.parametrize("engine", ["explicit", "onthefly"])
@pytest.mark.parametrize("query", ['P=? [ broken=0 U "goal" ]', 'S=? [ "goal" ]', 'R{"years"}=? [ F "goal" ]'])
def test_the_levels_multiply_out_to_the_estimate(query, engine):
    model = bluemoon.load(bluemoon.examples()["disk_array"], constants={"parity": 2, "disk_failure": 1e-4})
    result = model.estimate(query, engine=engine, method="restart", seed=1)
    product, shown = multiplied_out(result, 99, "*").split(" = ")
    assert eval(re.sub(" (gained in the goal|for a whole cycle|for the first stay)", "", product)) == pytest.approx(
        result.value, rel=0.02, abs=0
    )
    assert float(shown) == pytest.approx(result.value, rel=1e-3, abs=0)


def test_the_levels_of_a_gambler_are_those_of_the_formula(ruin):
    result = bluemoon.load(ruin, constants={"n": 6}).estimate(
        strategy="bfs", thresholds="1x2:2x2:3x2:4x2", precision="2%", seed=1
    )
    chances = [float(factor) for factor in multiplied_out(result, 99).split(" = ")[0].split(" x ")]
    assert chances == pytest.approx([(2**n - 1) / (2 ** (n + 1) - 1) for n in range(1, 6)], rel=0.02)


def test_the_copies_in_a_tree_do_not_hide_each_other():
    axes = bluemoon.load(bluemoon.examples()["five_states"]).estimate(seed=1).figure("tree").axes[0]
    segments = np.array(axes.collections[0].get_segments())
    assert len(np.unique(segments, axis=0)) == len(segments) > 150


def test_a_weighted_tree_names_its_steps():
    result = bluemoon.load(bluemoon.examples()["disk_array"]).estimate(rarevent="ss", method="weighted", seed=1)
    assert {"broken=3", "lost=4"} & set(words_in(result.figure("tree")))


def test_the_map_of_a_system_of_parts_darkens_with_each_failure(cli):
    part = "module m1 f1 : bool; [] !f1 -> 1e-6 : (f1'=true); [] f1 -> 1 : (f1'=false); endmodule\n"
    copies = "".join(f"module m{n} = m1 [f1=f{n}] endmodule\n" for n in range(2, 7))
    Path("parts.prism").write_text("ctmc\n" + part + copies)
    query = f"P=? [ F<=1000 {'+'.join(f'(f{n}?1:0)' for n in range(1, 7))}>=3 ]"
    result = bluemoon.load("parts.prism").estimate(query, method="weighted", seed=1)
    (neither, first), (second, both) = result.figure("chain").axes[0].collections[0].get_array()
    assert neither < min(first, second) <= max(first, second) < both
    cli("parts.prism", "-pf", query, "--rarevent", "tr", "auto", "--seed", "1", "--report", "r.html")
    caption = re.search("Each cell shows[^<]*", Path("r.html").read_text())[0]
    assert "splits" not in caption


@pytest.mark.parametrize("chances", [(0.3, 0.32), (0.1, 0.2), (1e-3, 3e-3), (1e-60, 1e-3)])
def test_a_log_axis_has_round_ticks(chances):
    path = bluemoon.examples()["five_states"]
    axes = bluemoon.figure([bluemoon.load(path, constants={"p": p}).solve("P=? [ F x=4 ]") for p in chances]).axes[0]
    axes.figure.draw_without_rendering()
    ticks = [
        tick for tick in axes.get_yticklabels() if axes.get_ylim()[0] <= tick.get_position()[1] <= axes.get_ylim()[1]
    ]
    assert len(ticks) >= 2
    for tick in ticks:
        assert float(tick.get_text()) == float(f"{float(tick.get_text()):.2g}")
        assert math.log10(float(tick.get_text())) == pytest.approx(tick.get_position()[1])


def test_figures_go_into_the_users_axes(tandem):
    page = Figure()
    result = bluemoon.load(tandem).estimate(explain=True, seed=1)
    for name, axes in zip(("tree", "chain", "sensitivity", "work"), page.subplots(1, 4), strict=True):
        assert result.figure(name, ax=axes) is page
        assert axes.has_data()
    assert not page.legends
    with pytest.raises(bluemoon.OptionError):
        result.figure(ax=page)


def test_the_bounds_of_an_exploration_enclose_its_value():
    result = bluemoon.load(bluemoon.examples()["unbounded_tandem"]).solve("P=? [ q1+q2>0 U q2>=30 ]", engine="guided")
    upper, lower = (line.get_ydata() for line in result.figure().axes[0].lines)
    assert np.nanmax(lower) <= math.log10(result.value) <= upper.min() < upper.max() - 5


def test_the_headline_of_repetitions_is_their_mean(cli, ruin):
    arguments = ruin, "-const", "n=12", "--rarevent", "tr", "auto", "--repeat", "5", "--seed", "1"
    mean = np.mean([result["value"] for result in cli(*arguments, "--json", "--report", "r.html").results])
    assert float(re.search(r'class="value">(\S+)', Path("r.html").read_text())[1]) == pytest.approx(
        mean, rel=1e-3, abs=0
    )


def test_the_table_has_the_json_of_each_result(cli, ruin):
    arguments = (
        ruin,
        "-const",
        "n=[4,40],p=0.25",
        "--rarevent",
        "tr",
        "nosplit,bfs",
        "--rareparams",
        "samples=20000",
        "--seed",
        "1",
    )
    results = cli(*arguments, "--json", "-exportresults", "t.csv:table").results
    rows = list(csv.DictReader(io.StringIO(Path("t.csv").read_text())))
    assert list(rows[0]) == ["n", "p", "strategy", "value", "low", "high", "confidence", "status", "exact", "method"]
    assert [(row["n"], row["status"], row["method"]) for row in rows[::2]] == [
        ("4", "ok", "montecarlo"),
        ("40", "not_seen", "montecarlo"),
    ]
    for row, result in zip(rows, results, strict=True):
        assert [float(row[key]) if row[key] else None for key in ("value", "low", "high")] == [
            result["value"],
            *result["interval"],
        ]


def test_a_bare_table_warns_of_an_unconverged_value(cli, tandem):
    outcome = cli(
        tandem, "--rarevent", "tr", "auto", "--rareparams", "samples=500", "--seed", "1", "-exportresults", "t.csv:csv"
    )
    assert "FILE:table" in outcome.err


def test_a_choice_of_method_is_only_a_note(cli):
    outcome = cli(
        bluemoon.examples()["server_room"], "--rarevent", "tr", "auto", "-pf", 'P=? [ G<=10 !"goal" ]', "--seed", "1"
    )
    assert "Note: " in outcome.err
    assert (
        "Warning"
        not in outcome.err
        + cli(bluemoon.examples()["disk_array"], "--rarevent", "tr", "auto", "-pf", 'P=? [ G<=10 !"goal" ]').err
    )
