"""The bundled PRISM models, exchanged with Storm: as JANI, and as chains in its two explicit formats."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import bluemoon
from benchmarks.common import header, rough, row

_OVERFLOW = ['P=? [ !"stop" U "goal" ]', 'P=? [ F<=50 "goal" ]']
# Where a chain is vast or infinite, the question confines the runs to a part that Storm can build.
QUESTIONS = {
    "breakdowns": _OVERFLOW,
    "data_centre": ["P=? [ F<=10 down>=2 ]"],
    "disk_array": ['S=? [ "goal" ]', 'R{"years"}=? [ F "goal" ]', 'P=? [ F<=8760 "goal" ]'],
    "five_states": _OVERFLOW,
    "futile_cycle": ['P=? [ F<=100 "goal" ]'],
    "gene_expression": ["P=? [ mrna<8 U<=5 protein>=20 ]"],
    "open_closed": _OVERFLOW,
    "poor_importance": _OVERFLOW,
    "production_line": ["P=? [ q1+q2+q3+q4+q5+q6<6 U<=9 q6>=2 ]"],
    "server_room": ["P=? [ F<=1000 down>=2 ]"],
    "tandem_queue": [*_OVERFLOW, 'S=? [ "goal" ]', 'R{"lost"}=? [ C<=20 ]', 'R{"lost"}=? [ S ]'],
    "tandem_slotted": ['S=? [ "goal" ]', 'P=? [ F<=500 "goal" ]'],
    "unbounded_tandem": ["P=? [ q1+q2>0 & q1+q2<40 U q2>=10 ]"],
}
# The chains that are small enough to write out. Storm's reader keeps no variables, so these questions use only labels.
CHAIN_QUESTIONS = {
    "disk_array": ['P=? [ F<=8760 "goal" ]', 'R=? [ F "goal" ]'],
    "five_states": _OVERFLOW,
    "open_closed": _OVERFLOW,
    "tandem_queue": [*_OVERFLOW, 'R{"lost"}=? [ F "stop" ]'],
    "tandem_slotted": ['P=? [ F<=500 "goal" ]'],
}


def _by_storm(path: Path) -> list[float]:
    import stormpy

    model, properties = stormpy.parse_jani_model(str(path))
    model, properties = stormpy.instantiate_constants(model, {}, properties)
    return [_checked_by_storm(stormpy.build_model(model, [asked]), asked) for asked in properties]


def _checked_by_storm(chain: Any, asked: Any) -> float:
    import stormpy

    # At its default settings, Storm gives too few digits of a small value to compare.
    settings = stormpy.environments.sound()
    return stormpy.model_checking(chain, asked, environment=settings).get_value(chain.initial_states[0])


def _worst(found: list[float], values: list[float]) -> str:
    """The greatest relative difference."""
    error = max(abs(a / b - 1) for a, b in zip(found, values, strict=True))
    return rough(error) if error else "0"


def _solved(model: bluemoon.Model, questions: list[str]) -> list[float]:
    return [float(model.solve(query)) for query in questions]


def round_trips() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        yield from _as_jani(Path(folder))
        yield ""
        yield from _as_chains(Path(folder))


def _as_jani(folder: Path) -> Iterator[str]:
    yield header("model", "properties", "greatest relative difference, read back", "read by Storm")
    for name, source in bluemoon.examples().items():
        if source.suffix == ".prism":
            model = bluemoon.load(source)
            path = folder / f"{name}.jani"
            model.exportmodel(path, properties="; ".join(QUESTIONS[name]))
            values = _solved(model, QUESTIONS[name])
            copy = bluemoon.load(path)
            read_back = [float(copy.solve(query)) for query in copy.properties]
            yield row(name, len(values), _worst(read_back, values), _worst(_by_storm(path), values))


def _as_chains(folder: Path) -> Iterator[str]:
    import stormpy

    yield header("model", "properties", ".drn, read by Storm", ".tra, read by Storm", ".drn, written by Storm")
    for name, questions in CHAIN_QUESTIONS.items():
        source = bluemoon.examples()[name]
        model = bluemoon.load(source)
        values = _solved(model, questions)

        model.exportmodel(folder / f"{name}.drn")
        chain = stormpy.build_model_from_drn(folder / f"{name}.drn")
        from_drn = [_checked_by_storm(chain, stormpy.parse_property(query)) for query in questions]

        # The explicit format holds one reward structure, which has no name. The questions ask for the last.
        model.exportmodel(folder / f"{name}.all:format=storm")
        chain = stormpy.build_model_from_explicit(
            folder / f"{name}.tra",
            folder / f"{name}.lab",
            state_rewards=max(folder.glob(f"{name}*.srew"), default=None),
            transition_rewards=max(folder.glob(f"{name}*.trew"), default=None),
        )
        unnamed = [query.replace('{"lost"}', "") for query in questions]
        from_explicit = [_checked_by_storm(chain, stormpy.parse_property(query)) for query in unnamed]

        _export_by_storm(source, folder / "storm.drn")
        from_storm = _solved(bluemoon.load(folder / "storm.drn"), questions)
        yield row(name, len(values), *(_worst(found, values) for found in (from_drn, from_explicit, from_storm)))


def _export_by_storm(source: Path, path: Path) -> None:
    """Let Storm build the model's chain, and write it with its labels, rewards and valuations."""
    import stormpy

    options = stormpy.BuilderOptions()
    options.set_build_all_labels()
    options.set_build_all_reward_models()
    options.set_build_state_valuations()
    program = stormpy.parse_prism_program(source, prism_compatibility=True)
    stormpy.io.export_to_drn(stormpy.build_model(program, options=options), path)
