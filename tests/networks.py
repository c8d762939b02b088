"""Models in which several variables matter together, small enough to be solved or with closed forms."""

import numpy as np

import bluemoon


def line(loads, room=200, more=""):
    """Queues in series, with arrivals at the rate 1. In the long run, queue k holds n or more with loads[k]**n."""
    last = len(loads) - 1
    commands = [f"[] q0<{room} -> 1 : (q0'=q0+1);", f"[] q{last}>0 -> 1/{loads[-1]} : (q{last}'=q{last}-1);"]
    for k in range(last):
        commands.append(f"[] q{k}>0 & q{k + 1}<{room} -> 1/{loads[k]} : (q{k}'=q{k}-1) & (q{k + 1}'=q{k + 1}+1);")
    declarations = " ".join(f"q{k} : [0..{room}];" for k in range(len(loads)))
    return bluemoon.loads(f"ctmc module line {declarations} {' '.join(commands)} endmodule {more}")


def small(kind):
    """Two queues and a switch, with a few hundred states and events that are not very rare."""
    moves = [
        ("a<7", "(on ? 0.2 : 0.08)", "(a'=a+1)"),
        ("a>0 & b<6", "0.25", "(a'=a-1) & (b'=b+1)"),
        ("b>0", "0.3", "(b'=b-1)"),
        ("true", "0.05", "(on'=!on)"),
    ]
    if kind == "ctmc":
        commands = " ".join(f"[] {guard} -> {rate} : {update};" for guard, rate, update in moves)
    else:
        weights = [f"({guard} ? {rate} : 0)" for guard, rate, _ in moves]
        updates = [update.replace("a+1", "min(a+1,7)").replace("b+1", "min(b+1,6)") for _, _, update in moves]
        updates = [update.replace("a-1", "max(a-1,0)").replace("b-1", "max(b-1,0)") for update in updates]
        branches = " + ".join(f"{weight} : {update}" for weight, update in zip(weights, updates, strict=True))
        commands = f"[] true -> {branches} + 1-{'-'.join(weights)} : true;"
    return bluemoon.loads(f"""{kind}
        module m a : [0..7] init 1; b : [0..6]; on : bool; {commands} endmodule
        rewards "backlog" b>=4 : b-3; endrewards
        rewards "time" true : 1; endrewards""")


def parts(failures, repairs, more=""):
    """Independent parts x0, x1, ..., each of which is 1 while it is down."""
    modules = (
        f"module m{k} x{k} : [0..1]; [] x{k}=0 -> {failure} : (x{k}'=1); [] x{k}=1 -> {repair} : (x{k}'=0); endmodule"
        for k, (failure, repair) in enumerate(zip(failures, repairs, strict=True))
    )
    return bluemoon.loads(f"ctmc {' '.join(modules)} {more}")


def at_least(count, chances):
    """That so many of some independent events happen."""
    distribution = np.ones(1)
    for chance in chances:
        distribution = np.convolve(distribution, [1 - chance, chance])
    return float(distribution[count:].sum())


def assert_right(result, exact):
    """Within twice the interval's half-width, which is four standard errors."""
    assert result.converged, result.warnings
    assert abs(result.value - exact) <= result.interval.high - result.interval.low, (result.value, exact)
