"""The results for a range of constants or times, summed up in a headline."""

import math
from collections.abc import Sequence

from bluemoon.findings import Finding
from bluemoon.report.repetitions import Facts, as_one, number_of
from bluemoon.report.summary import headline_of
from bluemoon.support.formatting import assignments
from bluemoon.values import Scalar

Case = Sequence[Finding]  # the repetitions of one result


def setting_of(result: Finding) -> dict[str, Scalar]:
    """The constants of a result, and the time if it is a distribution's."""
    if result.details.time is None:
        return dict(result.constants)
    return {**result.constants, "time": result.details.time}


def overview_of_range(cases: Sequence[Case]) -> dict[str, object]:
    """The headline and the facts of all cases together, and whether all are sound."""
    settings = [setting_of(case[0]) for case in cases]
    ranging = [name for name in settings[0] if len({setting.get(name) for setting in settings}) > 1]
    facts: Facts = {}
    for name in ranging:
        values = {setting[name] for setting in settings if name in setting}
        facts[f"Range of {name}"] = f"{len(values):,} values from {_shown(min(values))} to {_shown(max(values))}"

    def where(case: Case) -> str:
        return assignments({name: value for name, value in setting_of(case[0]).items() if name in ranging})

    numbered = [case for case in cases if not math.isnan(_number_of(case))]
    headline = ""
    if any(case[0].details.is_verdict for case in cases):
        holding = sum(all(result.value is True for result in case) for case in cases)
        headline = f"true in {holding:,} of {len(cases):,} cases"
    elif numbered:
        least = min(numbered, key=_number_of)
        greatest = max(numbered, key=_number_of)
        headline = f"{_number_of(least):.3g} to {_number_of(greatest):.3g}"
        facts["Least"] = f"{headline_of(least)} for {where(least)}"
        facts["Greatest"] = f"{headline_of(greatest)} for {where(greatest)}"
    unsound = sum(not all(result.converged for result in case) for case in cases)
    if unsound:
        facts["Status"] = f"{unsound:,} of {len(cases):,} cases have failed or not converged"
    return {"headline": headline, "facts": facts, "is_sound": not unsound}


def _number_of(case: Case) -> float:
    return number_of(as_one(case))


def _shown(value: Scalar) -> str:
    return str(value).lower() if isinstance(value, bool) else f"{value:g}"
