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


def with_one_crew(parts, failing, counted, guard="true", more=""):
    """Like parts fail at the rate `failing` in all, and one crew mends them. Both go on only while the `guard` holds.

    `more` begins with further variables, and goes on with their commands.
    """
    if counted:
        formula, declarations = "", f"down : [0..{parts}];"
        commands = f"""[] {guard} & down<{parts} -> {failing} : (down'=down+1);
            [] {guard} & down>0 -> 1 : (down'=down-1);"""
    else:
        names = [f"x{number}" for number in range(parts)]
        formula, declarations = f"formula down = {'+'.join(names)};", " ".join(f"{x} : [0..1];" for x in names)
        commands = " ".join(
            f"[] {guard} & {x}=0 -> {failing}/({parts}-down) : ({x}'=1); [] {guard} & {x}=1 -> 1/down : ({x}'=0);"
            for x in names
        )
    return bluemoon.loads(f"ctmc {formula} module m {declarations} {more} {commands} endmodule")


def collapsing(parts, ridge, calm, storm, counted=False):
    """Like parts fail at the rate `calm` in all, and at `storm` once `ridge` are down."""
    return with_one_crew(parts, f"(down<{ridge} ? {calm} : {storm})", counted)


def crashing(parts, counted=False):
    """The system can crash once all parts are down, and pause while none is. Both last long."""
    mending = 1e-6 * 0.2 ** (parts - 12) / 30
    halts = f"""halt : [0..2];
        [] halt=0 & down={parts} -> 1e-6 : (halt'=1); [] halt=1 -> {mending} : (halt'=0);
        [] halt=0 & down=0 -> 1e-9 : (halt'=2); [] halt=2 -> 1e-9 : (halt'=0);"""
    return with_one_crew(parts, 0.2, counted, guard="halt=0", more=halts)
