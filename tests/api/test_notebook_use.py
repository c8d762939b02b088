import nbclient
import nbformat
import numpy as np
import pandas as pd
import pytest

import bluemoon


def test_results_go_into_a_dataframe(ruin):
    results = [bluemoon.load(ruin, constants={"n": n}).estimate(seed=1) for n in (8, 9)]
    assert list(pd.DataFrame(results).columns) == list(results[0].to_dict())
    flat = pd.DataFrame(result.to_row() for result in results)
    assert flat["n"].tolist() == [8, 9]
    assert ((flat["low"] < flat["value"]) & (flat["value"] < flat["high"])).all()


def test_a_result_displays_as_escaped_html(ruin):
    assert "P=? [ F x&lt;1 ]" in bluemoon.load(ruin, constants={"n": 3}).solve("P=? [ F x<1 ]")._repr_html_()


def test_the_importance_vector_follows_the_chains_states(ruin):
    model = bluemoon.load(ruin, constants={"n": 9})
    result = model.estimate(ifun="x*x", seed=1)
    assert result.importance_vector().tolist() == (model.chain().states[:, 0] ** 2).tolist()
    assert {value for value, _ in result.thresholds} <= set(result.importance_vector())
    with pytest.raises(bluemoon.PropertyError):
        model.solve("P=? [ F x=n ]").importance_vector()


def test_a_sample_path_spends_its_time_as_the_chain_does():
    model = bluemoon.from_matrix([[0, 1], [3, 0]], kind="ctmc")
    path = model.sample_path(100_000, time=5000, seed=1)
    assert 4990 < path.times[-1] <= 5000
    assert np.diff(path.times)[path["x"][:-1] == 1].sum() / 5000 == pytest.approx(1 / 4, rel=0.06)
    assert model.sample_path(5, seed=1).times.tolist() == path.times[:6].tolist()


def test_progress_names_the_stage_and_can_stop_the_run(ruin):
    seen = []

    def progress(report):
        seen.append(report)
        if report.stage == "simulation" and report.seconds_left:
            raise KeyboardInterrupt

    result = bluemoon.load(ruin, constants={"n": 20}).estimate(precision="0.01%", seed=1, progress=progress)
    assert result.status == "stopped"
    assert any("precision" in report.detail and 0 < report.fraction < 1 for report in seen if report.fraction)


@pytest.mark.long
def test_the_notebook_runs(root, tmp_path):
    notebook = nbformat.read(root / "docs" / "splitting.ipynb", 4)
    nbclient.NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    kinds = [kind for cell in notebook.cells for output in cell.get("outputs", ()) for kind in output.get("data", ())]
    assert kinds.count("image/png") >= 4
    assert "text/html" in kinds
