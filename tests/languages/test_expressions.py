"""Precedence, types and functions, through the values of constant expressions."""

import math

import pytest

import bluemoon
from bluemoon.languages.prism.property_grammar import parse_expression
from bluemoon.languages.scope import Scope
from bluemoon.model.operators import evaluate


def value_of(text):
    return evaluate(Scope({}).check(parse_expression(text, "<test>")))


# fmt: off
VALUES = {
    "-2^2": 4, "--2": 2, "2^3^2": 512, "2.0^-1": 0.5, "2*3^2": 18, "8/4/2": 1.0, "7-2-1": 4, "1+2*3": 7, "1- -1": 2,
    "1<2=true": True, "1=1=true": True, "!1=2": True, "!false&false": False, "true|true&false": True,
    "true|false<=>false": False, "false=>true<=>false": True, "false=>false=>false": True,
    "true=!false&true": True,  # PRISM wants parentheses here
    "false?1:true?2:3": 2, "false=>false?1:2": 1, "true?1:2+3": 1, "true?1:2.5": 1.0,
    ".5": 0.5, "1e3": 1000.0, "1E-2": 0.01, "007": 7.0, "2147483647": 2**31 - 1, "-2147483647-1": -(2**31),
    "7/2": 3.5, "4/2": 2.0, "1/0": math.inf, "-1/0": -math.inf, "0/0": math.nan, "0^0": 1, "(-8)^(1/3)": math.nan,
    "pow(2,30)": 2**30, "pow(-2,31)": -(2**31), "pow(2.0,2000)": math.inf, "pow(0.0,-1)": math.inf,
    "mod(-7,3)": 2, "mod(7,3)": 1, "floor(-0.5)": -1, "ceil(0.5)": 1, "round(2.5)": 3, "round(-2.5)": -2,
    "round(0.49999999999999994)": 0, "log(8,2)": 3.0, "log(0,2)": -math.inf, "log(-1,2)": math.nan,
    "min(3)": 3, "min(3,1,2)": 1, "max(3,1.5)": 3.0, "func(max,1,2)": 2, "0.1+0.2=0.3": False, "1=1.0": True,
    "false&mod(1,0)=0": False, "true|mod(1,0)=0": True, "false=>mod(1,0)=0": True, "true?1:mod(1,0)": 1,
}
FAULTS = {
    "syntax error": ["+1", "1.", "1.e3", "(1", "1)", "min()", "1 2", "true?1", "1==1", "", "F true"],
    "type error": ["1<2<3", "true+1", "true<false", "true=1", "!1", "1&true", "mod(4/2,2)", "1?2:3", "true?1:false"],
    "overflow": ["2147483648", "-2147483648", "2147483647+1", "65536*65536", "2^31", "2^1000", "floor(1e10)"],
    "negative exponent": ["2^-1"],
    "positive second argument": ["mod(1,0)", "mod(1,-2)"],
    "not an integer": ["floor(1/0)", "round(0/0)"],
    "range of a double": ["1e999", "1e-999"],
    "unknown function": ["cbrt(8)", "abs(1)", "sin(1)"],
    "takes": ["log(2)", "floor(1,2)"],
}
# fmt: on


@pytest.mark.parametrize(("text", "expected"), VALUES.items())
def test_value_and_type(text, expected):
    assert repr(value_of(text)) == repr(expected)


@pytest.mark.parametrize(("text", "cause"), [(text, cause) for cause, texts in FAULTS.items() for text in texts])
def test_fault(text, cause):
    with pytest.raises(bluemoon.Error, match=cause):
        value_of(text)


@pytest.mark.parametrize(
    "five_thousand",
    ["+".join(["x"] * 5000), "(x+" * 4999 + "x" + ")" * 4999, "(" * 5000 + "5000*x" + ")" * 5000],
    ids=["sum", "right-nested sum", "parentheses"],
)
def test_long_and_deep_expressions_are_ordinary_input(five_thousand):
    model = bluemoon.loads(f"ctmc module m x:[1..2]; [] x=1 -> {five_thousand}:(x'=2); endmodule")
    assert model.chain().matrix[0, 1] == 5000
    assert model.solve(five_thousand).value == 5000


def test_formulas_that_double_in_size_are_not_written_out():
    formulas = "".join(f"formula f{n + 1} = f{n}+f{n};" for n in range(100))
    first = "module a x:[1..2]; [] x=1 -> f100:(x'=2); endmodule"
    chain = bluemoon.loads(f"ctmc formula f0=x/1; {formulas} {first} module b=a[x=y] endmodule").chain()
    assert list(chain.matrix[[0]].data) == [2.0**100] * 2
