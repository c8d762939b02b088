"""Seeded generators of large random models, each with a rare-event question whose answer is known."""

import numpy as np

from benchmarks.families import populations, queues, systems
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


def generated(family: str, seed: int) -> Known:
    return FAMILIES[family](np.random.default_rng([seed, *family.encode()]))
