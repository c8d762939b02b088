"""Models with long-lived modes."""

import bluemoon


def ratchet(top, ridge, slip):
    """It is pulled to the end on its own side of the ridge, and moves the other way at the rate `slip`."""
    return bluemoon.loads(f"""ctmc
        module ratchet k : [0..{top}];
          [] k<{top} -> (k>{ridge} ? 1 : {slip}) : (k'=k+1);
          [] k>0 -> (k>{ridge} ? {slip} : 1) : (k'=k-1);
        endmodule
        rewards true : 1; endrewards""")


def washboard(wells, slip=1e-7):
    """Each well is a pair of states that a run hops between, and leaves for the next pair at the rate `slip`."""
    return bluemoon.loads(f"""ctmc
        module washboard k : [1..{wells}]; hop : bool;
          [] true -> 1 : (hop'=!hop);
          [] hop & k<{wells} -> {slip} : (k'=k+1);
          [] hop & k>1 -> 2*{slip} : (k'=k-1);
        endmodule""")


def sharing(slowdown, room=200, kinds=3, more=""):
    """Several kinds of jobs share a processor, which gets slower as it holds more of them."""
    names = [f"n{kind}" for kind in range(kinds)]
    commands = " ".join(
        f"[] jobs<{room} -> 0.3/{kinds} : ({n}'={n}+1); [] {n}>0 -> {n}/jobs/(1+{slowdown}*jobs*jobs) : ({n}'={n}-1);"
        for n in names
    )
    declarations = " ".join(f"{name} : [0..{room}];" for name in names)
    return bluemoon.loads(f"ctmc formula jobs = {'+'.join(names)}; module m {declarations} {commands} {more} endmodule")


def collapsing(parts, ridge, calm, storm, counted=False):
    """Like parts fail at the rate `calm` in all, and at `storm` once `ridge` are down. One crew mends them."""
    failing = f"(down<{ridge} ? {calm} : {storm})"
    if counted:
        commands = f"[] down<{parts} -> {failing} : (down'=down+1); [] down>0 -> 1 : (down'=down-1);"
        return bluemoon.loads(f"ctmc module m down : [0..{parts}]; {commands} endmodule")
    names = [f"x{number}" for number in range(parts)]
    declarations = " ".join(f"{x} : [0..1];" for x in names)
    commands = " ".join(
        f"[] {x}=0 -> {failing}/({parts}-down) : ({x}'=1); [] {x}=1 -> 1/down : ({x}'=0);" for x in names
    )
    return bluemoon.loads(f"ctmc formula down = {'+'.join(names)}; module m {declarations} {commands} endmodule")


def crashing(parts, counted=False):
    """Like parts with one crew. The system can crash once all are down, and pause while none is. Both last long."""
    mending = 1e-6 * 0.2 ** (parts - 12) / 30
    halts = f"""[] halt=0 & down={parts} -> 1e-6 : (halt'=1); [] halt=1 -> {mending} : (halt'=0);
        [] halt=0 & down=0 -> 1e-9 : (halt'=2); [] halt=2 -> 1e-9 : (halt'=0);"""
    if counted:
        commands = f"[] halt=0 & down<{parts} -> 0.2 : (down'=down+1); [] halt=0 & down>0 -> 1 : (down'=down-1);"
        return bluemoon.loads(f"ctmc module m down : [0..{parts}]; halt : [0..2]; {commands} {halts} endmodule")
    names = [f"x{number}" for number in range(parts)]
    declarations = " ".join(f"{x} : [0..1];" for x in names)
    commands = " ".join(
        f"[] halt=0 & {x}=0 -> 0.2/({parts}-down) : ({x}'=1); [] halt=0 & {x}=1 -> 1/down : ({x}'=0);" for x in names
    )
    return bluemoon.loads(f"""ctmc formula down = {"+".join(names)};
        module m {declarations} halt : [0..2]; {commands} {halts} endmodule""")
