import pytest
from explained_models import by_nearby_values

import bluemoon
from bluemoon.model.dependence import Differentiator, Nudge
from bluemoon.model.operators import evaluate

CONSTANTS = {"a": 1.5, "b": 0.4}


def formula(text, **given):
    model = bluemoon.loads(
        f"ctmc const double a; const double b; const double c = a*b+1; formula f = {text};"
        " module m x : [0..3]; endmodule",
        constants=CONSTANTS | given,
    )
    return model._checked.names["f"]


@pytest.mark.parametrize("x", ["x", "2"])
@pytest.mark.parametrize(
    "text",
    [
        "a*X+b*b",
        "X-a/b+c*X",
        "(a+X)/(b*X+c)",
        "pow(a*X, b)",
        "-log(a+X, b*X)",
        "exp(-a*X)*sqrt(c*X)",
        "max(a*X, b, c)+min(X*b, a)",
        "X>1 ? c*a : b",
    ],
)
def test_derivatives_and_nudges_agree_with_other_constants(text, x):
    text = text.replace("X", x)
    expression, found = formula(text), dict.fromkeys(CONSTANTS, 0.0)
    for parameter, slope in Differentiator().derivatives(expression).items():
        for name, factor in parameter:
            found[name] = found.get(name, 0) + factor * evaluate(slope, [2]) / evaluate(expression, [2])
    truth = by_nearby_values(lambda **given: evaluate(formula(text, **given), [2]), CONSTANTS)
    assert {name: found[name] for name in CONSTANTS} == pytest.approx(truth, rel=1e-6, abs=0)
    assert evaluate(Nudge("a", 2).expression(expression), [2]) == evaluate(formula(text, a=3), [2])
