import argparse

from benchmarks import (
    automata,
    exact,
    exchange,
    explaining,
    failures,
    guided,
    kernel,
    loading,
    scaling,
    splitting,
    starting,
    steps,
    survey,
    trees,
)

SECTIONS = {
    "kernel": kernel.against_c,
    "threads": kernel.threads,
    "montecarlo": splitting.against_monte_carlo,
    "strategies": splitting.strategies,
    "growth": splitting.growth,
    "failures": failures.work_against_failure_rate,
    "survey": survey.survey,
    "hostile": survey.hostile_survey,
    "queues": survey.work_against_queues,
    "explanations": explaining.explanations,
    "storm": exact.against_storm,
    "jani": exchange.round_trips,
    "trees": trees.against_storm,
    "guided": guided.infinite_chains,
    "loading": loading.many_commands,
    "onthefly": steps.on_the_fly,
    "automata": automata.clocks,
    "starting": starting.first_command,
    "dask": scaling.dask,
}

if __name__ == "__main__":  # Dask's workers import this module too
    parser = argparse.ArgumentParser("scripts/benchmark", description="Run this while the machine is otherwise idle.")
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"of {', '.join(SECTIONS)}; default: all")
    chosen = parser.parse_args().sections or SECTIONS
    for unknown in set(chosen) - set(SECTIONS):
        parser.error(f"unknown section '{unknown}'")
    for name in chosen:
        print(f"\n## {name}\n")
        for line in SECTIONS[name]():
            print(line, flush=True)
