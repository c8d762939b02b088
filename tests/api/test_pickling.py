"""Models and properties are pickled as plain data, and those that are copied together still belong together."""

import copy
import gc
import io
import multiprocessing
import pickle
import weakref
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

import bluemoon

MODEL = ("bluemoon.api.model", "Model")
PROPERTY = ("bluemoon.api.definitions", "LoadedProperty")
SPILLING = "dtmc module m x : [0..2]; [] true -> 0.5 : (x'=x+1) + 0.5 : true; endmodule"


def classes_named_by(pickled):
    """All but NumPy's."""
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            named.add((module, name))
            return super().find_class(module, name)

    Recorder(io.BytesIO(pickle.dumps(pickled))).load()
    return {(module, name) for module, name in named if module.partition(".")[0] != "numpy"}


def through_pickle(original):
    return pickle.loads(pickle.dumps(original))


def from_file(ruin, folder):
    with pytest.warns(UserWarning, match="no constant"):
        model = bluemoon.load(ruin, constants={"n": np.int64(4), "p": 0.25, "other": lambda: None})
    ruin.unlink()
    return model, "P=? [ F x=n ]"


def without_checks(ruin, folder):
    return bluemoon.loads(SPILLING, noprobchecks=True), "P=? [ F<=3 x=2 ]"


def from_jani(ruin, folder):
    bluemoon.load(ruin, constants={"n": 4}).exportmodel(folder / "m.jani", properties='"win": P=? [ F x=n ]')
    return bluemoon.load(folder / "m.jani", constants={"p": 0.4}), "P=? [ F x=4 ]"


def automaton(ruin, folder):
    text = """const float rate = 1;
        module M
          up : bool init true; f : clock; r : clock;
          [] up @ f -> (up'=false) & (r'=exponential(1));
          [] !up @ r -> (up'=true) & (f'=exponential(rate));
        endmodule
        properties S( up ) endproperties"""
    return bluemoon.loads(text, constants={"rate": 3}), "S=? [ up ]"


def from_matrix(ruin, folder):
    model = bluemoon.from_matrix(
        [[0.1, 0.3333333, 0.5666666], [0.5, 0, 0.5], [0, 0, 0]],
        kind="dtmc",
        labels={"goal": 2},
        initial=[0, 1],
        variables={"level": [-3, 5, 9], "odd": [False, True, False]},
        rewards={"first": [1, 1, 1], "cost": [0.5, 2, 0]},
    )
    return model, 'filter(sum, R{"cost"}=? [ F "goal" ], odd | level<0)'


def imported(ruin, folder):
    bluemoon.loads("""ctmc module m x : [0..2]; b : bool; [go] x<2 -> 2 : (x'=x+1) + 1 : (b'=!b); endmodule
        label "goal" = x=2; rewards "cost" b : 3; [go] true : 5; endrewards""").exportmodel(folder / "m.all")
    transitions = folder / "m.tra"
    transitions.write_text(transitions.read_text().replace("(CTMC)", ""))
    model = bluemoon.importmodel(folder / "m.all")
    assert model.warnings
    return model, 'R{"cost"}=? [ F "goal" ]'


@pytest.fixture(params=[from_file, without_checks, from_jani, automaton, from_matrix, imported])
def example(request, ruin, tmp_path):
    """A model of each origin, and a query on it."""
    return request.param(ruin, tmp_path)


def test_a_pickle_names_no_class_but_the_entry_points(example):
    model, text = example
    model.solve(text)
    assert classes_named_by(model) == {MODEL}
    assert classes_named_by([model, *model.properties, *model.loads_properties(text)]) == {MODEL, PROPERTY}


def test_an_unpickled_model_is_whole(example):
    model, text = example
    restored = through_pickle(through_pickle(model))
    for name in ("kind", "variables", "constants", "warnings"):
        assert getattr(restored, name) == getattr(model, name)
    assert repr(restored.properties) == repr(model.properties)
    assert restored.solve(text) == model.solve(text)
    chain, restored_chain = model.chain(), restored.chain()
    assert (chain.matrix != restored_chain.matrix).nnz == 0
    for name in ("states", "initial", "labels"):
        np.testing.assert_equal(getattr(restored_chain, name), getattr(chain, name))


@pytest.mark.parametrize("duplicate", [through_pickle, copy.deepcopy])
def test_properties_that_are_copied_with_their_model_still_fit_it(example, duplicate):
    model, text = example
    queries = [*model.loads_properties(f"const int k; {text}; k", constants={"k": np.int64(7)}), *model.properties]
    expected = [model.solve(query) for query in queries]
    other_model, other_queries = duplicate((model, queries))
    assert [other_model.solve(query) for query in other_queries] == expected
    last_queries, last_model = duplicate((other_queries, copy.copy(other_model)))
    assert [last_model.solve(query) for query in last_queries] == expected
    with pytest.raises(bluemoon.PropertyError, match="another model"):
        model.solve(other_queries[0])


def test_shallow_copies_fit_the_originals(example):
    model, text = example
    (query,) = model.loads_properties(text)
    assert copy.copy(model).solve(query) == model.solve(copy.copy(query)) == model.solve(query)


def test_a_process_pool_takes_a_model_with_a_property(ruin):
    model = bluemoon.load(ruin, constants={"n": 4})
    (query,) = model.loads_properties('"win": P=? [ F x=n ]')
    assert isinstance(query, bluemoon.Property)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(model.solve, query).result() == model.solve(query)


def test_errors_still_point_into_the_file(tmp_path):
    path = tmp_path / "m.prism"
    path.write_text(f"// a remark\n{SPILLING}")
    with pytest.raises(bluemoon.ModelError) as caught:
        through_pickle(bluemoon.load(path)).chain()
    assert (caught.value.file, caught.value.line) == (str(path), 2)


def test_a_property_does_not_keep_its_models_chain_alive(ruin):
    model = bluemoon.load(ruin, constants={"n": 4})
    (query,) = model.loads_properties("P=? [ F x=n ]")
    chain = weakref.ref(model.chain()._chain)
    del model
    gc.collect()
    assert chain() is None
    assert through_pickle(query).text == query.text


def test_a_later_format_is_refused():
    with pytest.raises(bluemoon.LimitError, match="version 3"):
        bluemoon.Model.__new__(bluemoon.Model).__setstate__({"version": 3})


def test_attributes_that_a_program_has_added_are_kept(ruin):
    model = bluemoon.load(ruin, constants={"n": 4})
    model.title = "a gambler"
    (goal,) = model.loads_properties('P=? [ F "goal" ]')
    copied_model, copied_goal = through_pickle((model, goal))
    assert copied_model.title == "a gambler"
    assert float(copied_model.solve(copied_goal)) == pytest.approx(1 / 15, rel=1e-9, abs=0)
