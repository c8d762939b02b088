"""Models whose routes and elasticities are known, and an independent way to find the latter."""

import math

import bluemoon

# Three parts wear out one by one, or a shock takes them all. `y` slows the repairs, and `z` does nothing.
SHOCKS = """ctmc
const double wear = 1e-3; const double mttr = 2; const double repair = 1/mttr; const double shock = 2e-8;
const double T = 60; const double T0 = 20; const double cost = 3; const double idle = 5;
module parts x : [0..3];
  [] x<3 -> (3-x)*wear : (x'=x+1); [fix] x>0 -> repair*pow(x, 0.5) : (x'=x-1); [] x=0 -> shock : (x'=3);
endmodule
module crew y : [0..1];
  [] y=0 -> 0.1 : (y'=1); [] y=1 -> 0.2+wear : (y'=0); [fix] true -> (y=1 ? 0.5 : 1) : true;
endmodule
module other z : [0..1]; [] true -> idle : (z'=1-z); endmodule
label "down" = x=3;
rewards "time" true : 1; endrewards
rewards "cost" x=3 : cost; [fix] x=3 : 2*cost; endrewards"""
SHOCKS_CONSTANTS = {"wear": 1e-3, "mttr": 2, "repair": 0.5, "shock": 2e-8, "T": 60, "T0": 20, "cost": 3, "idle": 5}

SLOTS = """dtmc const double p = 0.05; const double q = 0.6;
module queue n : [0..7];
  [t] n=0 -> p : (n'=1) + 1-p : true;
  [t] n>0 & n<7 -> p : (n'=n+1) + (1-p)*q : (n'=n-1) + (1-p)*(1-q) : true;
  [t] n=7 -> q : (n'=6) + 1-q : true;
endmodule
module other m : [0..1]; [t] m=0 -> 1-p/5 : true + p/5 : (m'=1); [t] m=1 -> true; [] m=1 -> (m'=0); endmodule
rewards true : 1; endrewards"""

MODES = """ctmc const double onset = 1e-7; const double ending = 1e-6; const double cool = 0.2; const double hot = 0.5;
module weather m : [0..1]; [] m=0 -> onset : (m'=1); [] m=1 -> ending : (m'=0); endmodule
module queue n : [0..12]; [] n<12 -> (m=1 ? hot : cool) : (n'=n+1); [] n>0 -> 1 : (n'=n-1); endmodule"""


def parts(stem, count, failure, repair=1, more=""):
    return "".join(
        f"module of_{stem}{n} {stem}{n} : [0..1]; [] {stem}{n}=0 -> {failure} : ({stem}{n}'=1);"
        f" [] {stem}{n}=1 -> {repair} : ({stem}{n}'=0); {more.replace('#', f'{stem}{n}')} endmodule\n"
        for n in range(1, count + 1)
    )


def total(stem, count):
    return "+".join(f"{stem}{n}" for n in range(1, count + 1))


def by_nearby_values(function, constants):
    """The elasticities of a function of keywords, by Richardson's extrapolation from two central differences."""

    def difference(name, step):
        above, below = (function(**{name: constants[name] * math.exp(side)}) for side in (step, -step))
        return math.log(above / below) / 2 / step

    return {name: (4 * difference(name, 1e-3) - difference(name, 2e-3)) / 3 for name in constants}


def solved_nearby(text, query, constants):
    return by_nearby_values(
        lambda **given: bluemoon.loads(text, constants=given).solve(query, tolerance=1e-12).value, constants
    )


def elasticities(result):
    return {entry.name: entry.elasticity for entry in result.sensitivity}
