"""Automata take what a user has learnt for PRISM, and a first delay may differ from the later ones."""

import math

import pytest

import bluemoon

IN_FIGS_WORDS = """
    const float lam = 0.01; const int most = 2;
    module A a : [0..most]; fa : clock; ra : clock;
      [] a==0 @ fa -> (a'=2) & (ra'=exponential(1));
      [] a==2 @ ra -> (a'=1) & (ra'=exponential(1));
      [] a==1 @ ra -> (a'=0) & (fa'=exponential(lam));
    endmodule
    module B b : [0..most]; fb : clock; rb : clock;
      [] b==0 @ fb -> (b'=2) & (rb'=exponential(1));
      [] b==2 @ rb -> (b'=1) & (rb'=exponential(1));
      [] b==1 @ rb -> (b'=0) & (fb'=exponential(2*lam));
    endmodule
    properties S( a>0 & b>0 ) endproperties"""
IN_PRISMS_WORDS = """
    const double lam = 0.01; const double twice = 2*lam; const most = 2;
    formula works = a=0;
    module A a : [0..most]; f : clock; r : clock;
      [] works @ f -> (a'=works ? 2 : 0) & (r'=exponential(1));
      [] a=2 @ r -> (a'=1) & (r'=exponential(1));
      [] a=1 @ r -> (a'=0) & (f'=exponential(lam));
    endmodule
    module B = A [a=b, lam=twice] endmodule
    label "down" = !works & b!=0;"""


def test_both_spellings_give_the_closed_form():
    truth = pytest.approx(2 / 102 * 2 / 52, rel=1e-12, abs=0)
    figs = bluemoon.loads(IN_FIGS_WORDS)
    assert figs.solve(figs.properties[0]).value == truth
    assert bluemoon.loads(IN_PRISMS_WORDS).solve('S=? [ "down" ]').value == truth


@pytest.mark.parametrize(
    ("copy", "words"),
    [
        ("module C = D [a=c] endmodule", "unknown module 'D'"),
        ("module C = A [lam=twice] endmodule", "must rename the variable 'a'"),
        ("formula loop = !loop;", "loop"),
    ],
)
def test_a_bad_copy_or_formula_is_an_error_with_its_place(copy, words):
    with pytest.raises(bluemoon.ModelError, match=words) as caught:
        bluemoon.loads(f"{IN_PRISMS_WORDS}\n{copy}")
    assert caught.value.line == IN_PRISMS_WORDS.count("\n") + 2


def ticks(clock, edges):
    model = bluemoon.loads(f"module M n : [0..3]; t : clock{clock}; {edges} endmodule")
    return model, model.sample_path(seed=1).times.tolist()


def test_a_first_delay_may_differ_from_the_later_ones():
    model, times = ticks(" init dirac(5)", "[] n<3 @ t -> (n'=n+1) & (t'=dirac(10));")
    assert (times, model.warnings) == ([0, 5, 15, 25], ())


def test_a_clock_of_several_distributions_starts_with_the_first_and_says_so():
    model, times = ticks("", "[] n=0 @ t -> (n'=1) & (t'=dirac(5)); [] n>0 & n<3 @ t -> (n'=n+1) & (t'=dirac(10));")
    assert times == [0, 5, 10, 20]
    assert "clock init" in model.warnings[0]


def test_a_first_test_after_half_the_interval():
    model = bluemoon.loads("""const double rate = 1e-6;
        module Tester t : clock init dirac(50); [test!] @ t -> (t'=dirac(100)); endmodule
        module Valve failed : bool; life : clock;
          [] !failed @ life -> (failed'=true); [test?] failed -> (failed'=false) & (life'=exponential(rate));
        endmodule""")
    result = model.estimate("P=? [ F[70,70] failed ]", seed=1)
    assert result.converged
    assert result.interval_at(0.9999).holds(-math.expm1(-20e-6))
