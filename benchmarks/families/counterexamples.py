"""Kinds of models on which published methods for rare events are known to fail without a sign."""

import numpy as np

from benchmarks.families.cases import Known, one_module, rounded, solved, spread


def _known(generator: np.random.Generator, model: str, query: str) -> Known:
    return Known(model, query, solved(model, query), str(generator.choice(["explicit", "onthefly"])))


def two_sided_sum(generator: np.random.Generator) -> Known:
    """A sum can stray either way, and the side that looks further may matter as much (Glasserman and Wang, 1997)."""
    steps, rare_transition = int(generator.integers(30, 70)), int(generator.integers(3, 7))
    chance = rounded(generator.uniform(0.02, 0.08))
    high, low = int(steps * generator.uniform(0.5, 0.75)), int(steps * generator.uniform(1.0, 1.6))
    moves = f"{chance} : (x'=x-{rare_transition}) & (n'=n+1) + 0.3 : (x'=x+1) & (n'=n+1) + 0.7-{chance} : (n'=n+1)"
    commands = [f"[] n<{steps} -> {moves};", f"[] n={steps} -> true;"]
    model = one_module("dtmc", [f"n : [0..{steps}];", f"x : [-{rare_transition * steps}..{steps}] init 0;"], commands)
    return _known(generator, model, f"P=? [ F n={steps} & (x>={high} | x<=-{low}) ]")


def total_population(generator: np.random.Generator) -> Known:
    """Two queues in tandem, nearly equally fast, overflow in sum along any mixture (Glasserman and Kou, 1995)."""
    top, first = int(generator.integers(25, 70)), rounded(generator.uniform(2, 6))
    second = rounded(first * generator.uniform(0.9, 1.1))
    commands = [
        f"[] a+b<{top} -> 1 : (a'=a+1);",
        f"[] a>0 & b<{top} -> {first} : (a'=a-1) & (b'=b+1);",
        f"[] b>0 -> {second} : (b'=b-1);",
    ]
    model = one_module("ctmc", [f"a : [0..{top}] init 1;", f"b : [0..{top}];"], commands)
    return _known(generator, model, f"P=? [ a+b>0 U a+b={top} ]")


def deferred_repair(generator: np.random.Generator) -> Known:
    """Repair waits for a group, and is partial, which makes cycles of likely moves (Juneja and Shahabuddin, 2001)."""
    kinds, each = int(generator.integers(2, 4)), int(generator.integers(4, 8))
    group = int(generator.integers(2, each - 1))
    failures, repairs = spread(generator, 1e-5, 1e-2, kinds), spread(generator, 0.1, 2, kinds)
    commands = []
    for k in range(kinds):
        commands.append(f"[] x{k}<{each} -> {failures[k]}*({each}-x{k}) : (x{k}'=x{k}+1);")
        commands.append(f"[] x{k}>={group} -> {repairs[k]} : (x{k}'=x{k}-{int(generator.integers(1, group + 1))});")
    down = " | ".join(f"x{k}={each}" for k in range(kinds))
    model = one_module("ctmc", [f"x{k} : [0..{each}];" for k in range(kinds)], commands, "rewards true : 1; endrewards")
    query = generator.choice([f"S=? [ {down} ]", f"R=? [ F {down} ]", f"P=? [ F<=100 {down} ]"])
    return _known(generator, model, str(query))


def two_channels(generator: np.random.Generator) -> Known:
    """Of two passes over a ridge, the one that starts gently is the higher (Cérou and others, 2011; Bréhier, 2016)."""
    length, width = int(generator.integers(16, 40)), int(generator.integers(8, 20))
    gentle, aside = rounded(generator.uniform(0.15, 0.4)), rounded(generator.uniform(0.1, 0.4))
    easy = rounded(generator.uniform(0.6, 1.5))
    commands = [
        f"[] x<{length} -> (y={width} ? {easy} : {gentle}) : (x'=x+1);",
        "[] x>0 -> 1 : (x'=x-1);",
        f"[] y<{width} & x<3 -> {aside} : (y'=y+1);",
        "[] y>0 & x<3 -> 1 : (y'=y-1);",
    ]
    model = one_module("ctmc", [f"x : [0..{length}] init 1;", f"y : [0..{width}];"], commands)
    queries = [f"P=? [ x+y>0 U x={length} ]", f"S=? [ x={length} ]", f"P=? [ F<=100 x={length} ]"]
    return _known(generator, model, str(generator.choice(queries)))


def heavy_claims(generator: np.random.Generator) -> Known:
    """Ruin by one vast claim competes with ruin by many small ones (Asmussen, Binswanger and Højgaard, 2000)."""
    top, power = int(generator.integers(40, 120)), rounded(generator.uniform(4, 9))
    sizes = [1, 2, 4, 8, 16, 32, 64]
    claims = " + ".join(f"{rounded(0.5 * size**-power)} : (debt'=min(debt+{size}, {top}))" for size in sizes)
    commands = [f"[] debt<{top} -> {claims};", "[] debt>0 -> 1 : (debt'=debt-1);"]
    model = one_module("ctmc", [f"debt : [0..{top}] init 1;"], commands)
    queries = [f"P=? [ debt>0 U debt={top} ]", f"S=? [ debt={top} ]", f"P=? [ F<=20 debt={top} ]"]
    return _known(generator, model, str(generator.choice(queries)))
