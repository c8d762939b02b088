"""The bundled PRISM models, exported as JANI, and read back by bluemoon and by Storm."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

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


def _by_storm(path: Path) -> list[float]:
    import stormpy

    model, properties = stormpy.parse_jani_model(str(path))
    model, properties = stormpy.instantiate_constants(model, {}, properties)
    chains = [stormpy.build_model(model, [asked]) for asked in properties]
    # At its default settings, Storm gives too few digits of a small value to compare.
    settings = stormpy.environments.sound()
    return [
        stormpy.model_checking(chain, asked, environment=settings).get_value(chain.initial_states[0])
        for chain, asked in zip(chains, properties, strict=True)
    ]


def round_trips() -> Iterator[str]:
    yield header("model", "properties", "greatest relative difference, read back", "read by Storm")
    with tempfile.TemporaryDirectory() as folder:
        for name, source in bluemoon.examples().items():
            if source.suffix == ".prism":
                model, path = bluemoon.load(source), Path(folder) / f"{name}.jani"
                model.exportmodel(path, properties="; ".join(QUESTIONS[name]))
                values, copy = [float(model.solve(query)) for query in QUESTIONS[name]], bluemoon.load(path)
                found = [float(copy.solve(query)) for query in copy.properties], _by_storm(path)
                worst = [max(abs(a / b - 1) for a, b in zip(each, values, strict=True)) for each in found]
                yield row(name, len(values), *(rough(error) if error else "0" for error in worst))
