"""Write bluemoon/support/kernels.jsonl anew, or with --check say whether it is current. Run it with .venv/bin/python.

It runs small jobs of every kind, and notes the kernels that they use. Those with a name get a process each, since the
list says which kernels each of them needs, and in which order.
"""

import contextlib
import io
import json
import shlex
import statistics
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

from bluemoon.cli import run
from bluemoon.support.compiling_ahead import AHEAD, LIST_OF_KERNELS, Specialisation

_NAMED_JOBS = {
    "solve": "tandem_queue.prism -pf 'P=? [ q2>0 U q2=c ]; P=? [ F<=1 q2=c ]'",
    "chain": "tandem_queue.prism --rarevent tr auto --validate",
    "model": "server_room.prism --rarevent ss auto",
    "automaton": "proof_test.sa --rarevent ss auto",
}
_BOUNDED = "-pf 'P=? [ F<=5 q2>=6 ]'"
_OTHER_JOBS = [
    "tandem_queue.prism -const c=30 -pf 'S=? [ q2=c ]; P=? [ F<=1000 q2=c ]' -ss -tr 2 -exportmodel m.all",
    "tandem_queue.prism -const c=400 -pf 'S=? [ q2=c ]'",
    "-importmodel m.all -pf 'S=? [ q2=9 ]' --rarevent ss auto",
    "five_states.prism -pf 'P=? [ G F x=4 ]'",
    "tandem_queue.prism -simpath 5 path.txt",
    "tandem_queue.prism --rarevent ss reverse,sweeps,likely,optimal --report r.html",
    "tandem_slotted.prism --rarevent ss auto --report r.html",
    "five_states.prism --rarevent tr auto --report r.html",
    "gene_expression.prism -pf 'P=? [ F<=2 protein>=20 ]'",
    "unbounded_tandem.prism -pf 'P=? [ q1+q2>0 U q2>=20 ]'",
    "production_line.prism --rarevent ss auto --explain",
    'disk_array.prism -pf \'P=? [ F<=100 "goal" ]; R=? [ F "goal" ]\' --rarevent tr auto --explain',
    'disk_array.prism -pf \'P=? [ F<=100 "goal" ]; R=? [ F "goal" ]\' --rarevent tr auto --engine onthefly',
    "erlang_queue.sa",
    "erlang_queue.sa --rarevent ss auto --engine onthefly --explain",
    "erlang_queue.sa -pf 'P=? [ n>0 U n=3 ]' -sim --engine onthefly",
    "pumps.sa --rarevent ss auto",
    "parts.prism --rarevent ss auto --engine explicit",
    "many_parts.prism --rarevent ss learnt --engine onthefly",
    "lockstep.prism -pf 'P=? [ F<=2 \"goal\" ]' -sim -simsamples 100 --engine onthefly",
    "cooling_plant.dft --mission 10 --explain",
    "inspected.dft --mission 10 --engine modular",
    "flag.prism -pf 'P=? [ F<=1 lost ]' --explain",
    *(
        f"tandem_queue.prism {question} {method} --engine {engine} --explain"
        for engine in ("explicit", "onthefly")
        for question in ("-pf 'P=? [ q2>0 U q2>=4 ]'", _BOUNDED)
        for method in (
            "-sim -simsamples 20000",
            "--rarevent tr learnt",
            "--rarevent tr auto --rareparams method=restart",
            "--rarevent tr auto --rareparams method=weighted",
        )
    ),
]


def _parts(kind: str, commands: str, count: int) -> str:
    """A model of so many parts, which is down while two neighbours are. In the commands, # is a part's variable."""
    modules = [f"module m{n} # : bool; {commands} endmodule\n".replace("#", f"x{n}") for n in range(count)]
    pairs = " | ".join(f"(x{n} & x{n + 1})" for n in range(count - 1))
    return f'{kind}\n{"".join(modules)}label "goal" = {pairs};'


_REPAIRABLE = "[] !# -> 0.001 : (#'=true); [] # -> 1 : (#'=false);"
_MODELS = {
    "parts.prism": _parts("ctmc", _REPAIRABLE, 16),
    "many_parts.prism": _parts("ctmc", _REPAIRABLE, 100),
    "inspected.dft": "toplevel T; T and A B; I 2insp4 T; A lambda=0.1 interval=1; B lambda=0.2 interval=1;",
    "flag.prism": _parts("ctmc", _REPAIRABLE, 2) + "module m lost : bool; [] x0 & x1 -> (lost'=true); endmodule",
    "lockstep.prism": _parts("dtmc", "[step] true -> 0.01 : (#'=true) + 0.99 : (#'=false);", 12),
}


def _kernels_used_by(commands: list[str]) -> list[Specialisation]:
    done = subprocess.run([sys.executable, __file__, "--run", *commands], stdout=subprocess.PIPE, check=True)
    return [Specialisation(*row) for row in json.loads(done.stdout)]


def _run_here(commands: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, text in _MODELS.items():
            Path(name).write_text(text)
        for command in [f"--examples {folder}", *(f"{command} --seed 1" for command in commands)]:
            with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as complaints:
                code = run(shlex.split(command))
            if code not in (0, 3):
                sys.exit(f"{command} has failed: {complaints.getvalue()}")
    print(json.dumps(list(AHEAD.ready)))


def _listing() -> list[str]:
    jobs = _NAMED_JOBS | {f"{name} explained": f"{command} --explain" for name, command in _NAMED_JOBS.items()}
    needed_by = defaultdict[Specialisation, list[str]](list)
    positions = defaultdict[Specialisation, list[float]](list)
    for name, command in jobs.items():
        used = _kernels_used_by([command])
        for position, specialisation in enumerate(used):
            needed_by[specialisation].append(name)
            positions[specialisation].append(position / len(used))
    in_order = sorted(positions, key=lambda specialisation: statistics.fmean(positions[specialisation]))
    in_order += sorted(set(_kernels_used_by(_OTHER_JOBS)) - set(in_order))
    rows = [{"kernel": one.kernel, "jobs": needed_by[one], "signature": json.loads(one.signature)} for one in in_order]
    return [json.dumps(row) + "\n" for row in rows]


if __name__ == "__main__":
    if sys.argv[1:2] == ["--run"]:
        _run_here(sys.argv[2:])
    elif sys.argv[1:] == ["--check"]:
        if set(_listing()) != set(LIST_OF_KERNELS.read_text().splitlines(keepends=True)):
            sys.exit(f"{LIST_OF_KERNELS.name} is out of date; run {__file__}")
    else:
        LIST_OF_KERNELS.write_text("".join(_listing()))
