"""Compiling kernels, their cache, and time limits."""

import importlib
import json
import os
import pkgutil
import subprocess
import sys

import pytest
from small_chains import RUIN, ruin, walk
from small_chains import tandem as tandem_of

import bluemoon
from bluemoon.support.cache_folders import fingerprint
from bluemoon.support.compiling_ahead import listed_for
from bluemoon.support.jit import KERNELS
from bluemoon.support.signatures import signature_in, text_of


def solve(tandem, cache, *more, limits=""):
    command = [sys.executable, "-m", "bluemoon", str(tandem), "-pf", "P=? [ X q2=0 ]", "--json", *more]
    done = subprocess.run(
        ["bash", "-c", f'{limits} exec "$@"', "bash", *command],
        capture_output=True,
        env=os.environ | {"NUMBA_CACHE_DIR": str(cache)},
    )
    (result,) = json.loads(done.stdout)
    assert (done.returncode, result["value"]) == (0, pytest.approx(2 / 3, rel=1e-12, abs=0))
    return result["seconds"]


@pytest.mark.long
def test_compiling_is_a_stage_off_the_clock_and_a_damaged_cache_is_made_anew(tandem, tmp_path):
    assert solve(tandem, tmp_path, "--timeout", "0.25")["compile"] > 0.25
    assert solve(tandem, tmp_path)["compile"] == 0
    for path in tmp_path.rglob("*.nbc"):
        path.write_bytes(path.read_bytes()[:100])
    assert solve(tandem, tmp_path)["compile"] > 0
    assert solve(tandem, tmp_path)["compile"] == 0


@pytest.mark.long
def test_a_second_process_compiles_neither_kernels_nor_the_code_that_a_model_calls_back():
    pumps = str(bluemoon.examples()["pumps"])
    command = [sys.executable, "-m", "bluemoon", pumps, "--rarevent", "ss", "auto", "--rareparams", "samples=50"]
    for _ in range(2):
        (result,) = json.loads(subprocess.run([*command, "--seed", "1", "--json"], capture_output=True).stdout)
    assert result["samples"]
    assert result["seconds"]["compile"] == 0


KERNEL = "import numba\nfrom bluemoon.near import named\nfrom bluemoon.far.sizes import (\n    WIDTH,\n)\n"
SOURCES = {"own/deep/kernel.py": KERNEL, "near/named.py": "", "far/sizes.py": "", "own/words.py": ""}


@pytest.mark.parametrize("edited", SOURCES)
def test_the_cache_is_left_behind_after_an_edit_to_whatever_kernels_are_made_from(tmp_path, edited):
    for version in ("old", "new"):
        for name, text in SOURCES.items():
            path = tmp_path / version / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text + ("x = 1\n" if (version, name) == ("new", edited) else ""))
    is_same = fingerprint(tmp_path / "old", "own") == fingerprint(tmp_path / "new", "own")
    assert is_same == (edited == "own/words.py")


@pytest.mark.long
def test_a_cache_that_cannot_be_written_is_done_without(tandem, tmp_path):
    assert solve(tandem, tmp_path, limits="ulimit -f 8;")["compile"] > 0


@pytest.mark.parametrize("options", [{}, {"method": "restart"}, {"engine": "onthefly"}], ids=str)
def test_stopping_in_the_pilots_gives_their_rough_estimate(options):
    def stop(progress):
        if progress.stage == "thresholds" and not stopped:
            stopped.append(True)
            raise KeyboardInterrupt

    stopped = []
    result = walk(500, down=2).estimate(RUIN, seed=1, progress=stop, **options)
    assert (result.status, result.converged, result.interval) == ("stopped", False, (0, 1))
    assert "rough estimate" in result.warnings[-1]
    assert 1e-3 < result.value / ruin(500, down=2) < 1e3


def test_long_pilots_give_the_same_thresholds_on_any_number_of_threads():
    one, three = (tandem_of(70).estimate("P=? [ q2>0 U q2=c ]", precision="90%", seed=1, jobs=jobs) for jobs in (1, 3))
    assert (one.thresholds, one.value, one.steps) == (three.thresholds, three.value, three.steps)


@pytest.mark.long
def test_a_time_limit_breaks_off_the_translation_of_a_large_model():
    commands = "".join(f"[] s={n} -> 0.3 : (s'={n + 1}) + 0.7 : (s'={max(n - 1, 0)});" for n in range(4000))
    model = bluemoon.loads(f"dtmc module walk s : [0..4000]; {commands} endmodule")
    stopped = model.solve("P=? [ X s=1 ]", timeout=0.001)
    assert stopped.status == "stopped"
    assert not any(future.done() for future in model._answerer.backend._compiled.values())
    assert model.solve("P=? [ X s=1 ]").value == pytest.approx(0.3, rel=1e-12, abs=0)


def test_the_list_of_kernels_names_every_one():
    for module in pkgutil.walk_packages(bluemoon.__path__, "bluemoon."):
        if module.name != "bluemoon.__main__":
            importlib.import_module(module.name)
    listed = listed_for(None)
    assert {one.kernel for one in listed} == {name for name in KERNELS if name.startswith("bluemoon.")}
    assert all(text_of(signature_in(one.signature)) == one.signature for one in listed)


@pytest.mark.long
def test_the_list_of_kernels_is_current(root):
    done = subprocess.run([sys.executable, root / "scripts" / "list_kernels.py", "--check"], capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.long
def test_nothing_is_left_to_compile_after_precompiling(cli):
    assert "is kept in" in cli("--precompile").out
    command = [sys.executable, "-m", "bluemoon", bluemoon.examples()["oil_pipeline"], "--rarevent", "ss", "auto"]
    (result,) = json.loads(subprocess.run([*command, "--explain", "--json"], capture_output=True).stdout)
    assert (result["converged"], result["seconds"]["compile"]) == (True, 0)


@pytest.mark.long
def test_a_helper_fills_the_cache_and_the_wait_tells_how_far_it_has_got(tmp_path):
    program = """if True:
        import bluemoon
        from bluemoon.support.jit import KERNELS
        reports = []
        model = bluemoon.load(bluemoon.examples()["five_states"], constants={"p": 0.5})
        assert model.solve("P=? [ F x=4 ]", jobs=2, progress=reports.append).value == 0.25
        fractions = [report.fraction for report in reports if report.stage == "compile"]
        assert fractions == sorted(fractions) and fractions[0] < fractions[-1] < 1
        assert any(kernel.stats.cache_hits for kernel in KERNELS.values())"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, env=environment)
    assert (done.returncode, done.stderr) == (0, "")
