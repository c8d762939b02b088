"""Seeded generators of large random models, each with a rare-event question whose answer is known."""

import numpy as np

from benchmarks.families import counterexamples, hostile, populations, queues, systems
from benchmarks.families.cases import Known

FAMILIES = {
    "open networks": queues.open_network,
    "closed networks": queues.closed_network,
    "loss networks": queues.loss_network,
    "on-off sources": queues.on_off_sources,
    "slotted lines": queues.slotted_line,
    "classes of jobs": queues.classes_in_tandem,
    "reactions": populations.reactions,
    "epidemics": populations.epidemic,
    "cycles": populations.predators,
    "ruin": populations.ruin,
    "unlike parts": systems.unlike_parts,
    "shared crews": systems.shared_crews,
    "connectivity": systems.relays,
}

HOSTILE = {
    "wells": hostile.ladder,
    "collapsing parts": hostile.collapsing_parts,
    "overloaded tiers": hostile.overloaded_tiers,
    "long outages": hostile.long_outage,
    "large among like": hostile.large_among_like,
    "barriers": hostile.barriers,
    "steps back": hostile.steps_back,
    "late phases": hostile.late_phase,
    "bursty hops": hostile.bursty_hops,
    "extreme rates": hostile.extreme_rates,
    "two-sided sums": counterexamples.two_sided_sum,
    "total populations": counterexamples.total_population,
    "deferred repair": counterexamples.deferred_repair,
    "two channels": counterexamples.two_channels,
    "heavy claims": counterexamples.heavy_claims,
}


def generated(family: str, seed: int) -> Known:
    return (FAMILIES | HOSTILE)[family](np.random.default_rng([seed, *family.encode()]))
