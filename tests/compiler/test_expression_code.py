"""Compiled expressions and interval arithmetic against the interpreter."""

import itertools
import math
import random

import numpy as np
import pytest

import bluemoon
from bluemoon.compiler.evaluator import Evaluator
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.spans import span_over
from bluemoon.languages.prism.checks import check_model
from bluemoon.languages.prism.grammar import parse_model
from bluemoon.languages.prism.property_grammar import parse_expression
from bluemoon.languages.scope import Scope
from bluemoon.model.operators import evaluate

MODEL = check_model(parse_model("dtmc module m x:[-2..3]; y:int; b:bool; endmodule", "<test>"), {})
VALUATIONS = list(itertools.product([-2, 0, 1, 3], [-(2**31), -1, 0, 2, 46341, 2**31 - 1], [False, True]))
# In a form, I, D and B stand for an int, a double and a bool.
LEAVES = {"I": "x x x y 0 1 2 31 65536", "D": "x/2 0.5 0.0 2.5 1e308 1e-308 1/0 0/0 1.0", "B": "b b true false"}
FORMS = {
    "I": "I+I I-I I*I -I I^I mod(I,I) min(I,I,I) max(I,I) floor(D) ceil(D) round(D) round(I) B?I:I",
    "D": "D+I D-D D*D I/I D/D -D D^D D^I log(D,D) min(D,I) max(I,D,D) B?I:D",
    "B": "I<I I>=I I=I I!=D D<=D D>I D=D B=B B!=B !B B&B B|B B=>B B<=>B B?B:B",
}


def random_expression(generator, kind, depth):
    if depth == 0 or generator.random() < 0.15:
        return generator.choice(LEAVES[kind].split())
    form = generator.choice(FORMS[kind].split())
    return "".join(f"({random_expression(generator, part, depth - 1)})" if part in FORMS else part for part in form)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(8))
def test_compiled_code_and_spans_agree_with_the_interpreter(seed):
    generator, layout = random.Random(seed), Layout(MODEL.variables)
    states, box = layout.pack(np.array(VALUATIONS)), [(v.low, v.high) for v in MODEL.variables]
    for _ in range(50):
        text = random_expression(generator, generator.choice("IDB"), 3)
        expression = Scope(dict(MODEL.names)).check(parse_expression(text, "<test>"))
        compiled, (low, high) = Evaluator(expression, layout), span_over(expression, box)
        for valuation, state in zip(VALUATIONS, states, strict=True):
            try:
                expected = evaluate(expression, valuation)
            except bluemoon.ModelError:
                with pytest.raises(bluemoon.ModelError):
                    compiled(state[None])
                continue
            assert compiled(state[None])[0] == pytest.approx(float(expected), rel=1e-14, abs=0, nan_ok=True), text
            assert low <= expected <= high or (math.isnan(expected) and math.inf in (-low, high, low, -high)), text
