"""Queueing networks, whose answers come from product forms and from twins."""

import numpy as np

from benchmarks.families.cases import Known, one_module, rare_level, rounded, solved, spread, tails, total

_ROOM = 250  # of a queue that stands for an endless one. It is full with a chance below 1e-38


def line_of_queues(loads: list[float], level: int) -> Known:
    """Jobs arrive at the rate 1, and the question is about the last queue."""
    count = len(loads)
    routes = np.eye(count, k=1)
    services = np.array([rounded(1 / load) for load in loads])
    model = _jackson(np.eye(count)[0], routes, services)
    return Known(model, f"S=? [ q{count - 1}>={level} ]", float(services[-1] ** -level))


def _jackson(arrivals: np.ndarray, routes: np.ndarray, services: np.ndarray) -> str:
    queues = range(len(services))
    commands = [f"[] q{k}<{_ROOM} -> {arrivals[k]} : (q{k}'=q{k}+1);" for k in queues if arrivals[k]]
    for k in queues:
        for to in np.flatnonzero(routes[k]):
            update = f"(q{k}'=q{k}-1) & (q{to}'=q{to}+1)"
            commands.append(f"[] q{k}>0 & q{to}<{_ROOM} -> {services[k]}*{routes[k, to]} : {update};")
        if (leaving := round(1 - routes[k].sum(), 6)) > 0:
            commands.append(f"[] q{k}>0 -> {services[k]}*{leaving} : (q{k}'=q{k}-1);")
    jobs = f"formula jobs = {total(f'q{k}' for k in queues)};"
    return one_module("ctmc", (f"q{k} : [0..{_ROOM}];" for k in queues), commands, jobs)


def _random_routes(generator: np.random.Generator, count: int, leaving: float) -> np.ndarray:
    """Each queue feeds the next one, and half of them another as well."""
    routes = np.zeros((count, count))
    for source in range(count):
        following = (source + 1) % count
        other = generator.choice([queue for queue in range(count) if queue not in (source, following)])
        branching = round(generator.uniform(0.1, 0.4), 1) * generator.integers(2)
        routes[source, other] = branching
        routes[source, following] = round(1 - branching, 1)
    routes[-1, 0] *= 1 - leaving
    return routes


def open_network(generator: np.random.Generator) -> Known:
    count = int(generator.integers(4, 11))
    routes = _random_routes(generator, count, leaving=1)
    arrivals = np.eye(count)[0] + np.eye(count)[generator.integers(count)] * generator.choice([0, 0.5])
    flows = np.linalg.solve(np.eye(count) - routes.T, arrivals)
    services = np.array([rounded(rate) for rate in flows / generator.uniform(0.25, 0.65, count)])
    lengths = [(1 - load) * load ** np.arange(_ROOM) for load in flows / services]
    model = _jackson(arrivals, routes, services)
    question = generator.integers(4)
    if question == 3:
        return _any_overflow(generator, model, lengths)
    if question == 0:
        jobs = np.ones(1)
        for chances in lengths:
            jobs = np.convolve(jobs, chances)
        level = rare_level(generator, tails(jobs))
        return Known(model, f"S=? [ jobs>={level} ]", tails(jobs)[level])
    queue = int(generator.integers(count // 2, count))
    level = rare_level(generator, tails(lengths[queue]))
    if question == 1:
        return Known(model, f"S=? [ q{queue}>={level} ]", tails(lengths[queue])[level])
    rewards = f"\nrewards q{queue}>{level} : q{queue}-{level}; endrewards"
    return Known(model + rewards, "R=? [ S ]", tails(lengths[queue])[level + 1 :].sum())


def _any_overflow(generator: np.random.Generator, model: str, lengths: list[np.ndarray]) -> Known:
    """Each of a few queues has a level that is about as rare as those of the others."""
    queues = generator.choice(len(lengths), generator.integers(2, 4), replace=False)
    chance = 10 ** -generator.uniform(8, 13)
    levels = [int(np.argmax(tails(lengths[queue]) < chance)) for queue in queues]
    goal = " | ".join(f"q{queue}>={level}" for queue, level in zip(queues, levels, strict=True))
    chances = [tails(lengths[queue])[level] for queue, level in zip(queues, levels, strict=True)]
    return Known(model, f"S=? [ {goal} ]", -np.expm1(np.log1p(-np.array(chances)).sum()))


def closed_network(generator: np.random.Generator) -> Known:
    count = int(generator.integers(5, 10))
    jobs = int(generator.integers(45, 70))
    routes = _random_routes(generator, count, leaving=0)
    visits = np.linalg.lstsq(np.vstack([routes.T - np.eye(count), np.ones(count)]), np.eye(count + 1)[-1])[0]
    loads = generator.uniform(0.5, 1, count)
    queue = int(generator.integers(1, count))
    loads[queue] = generator.uniform(0.3, 0.5) * loads.max()
    services = np.array([rounded(rate) for rate in visits / loads])
    weights = [load ** np.arange(jobs + 1) for load in visits / services]
    elsewhere = np.ones(1)
    for other in set(range(count)) - {queue}:
        elsewhere = np.convolve(elsewhere, weights[other])[: jobs + 1]
    chances = tails(weights[queue] * elsewhere[::-1])
    chances /= chances[0]
    level = rare_level(generator, chances[:-4])

    declarations = (f"q{k} : [0..{jobs}] init {jobs * (k == 0)};" for k in range(count))
    commands = (
        f"[] q{k}>0 & q{to}<{jobs} -> {services[k]}*{routes[k, to]} : (q{k}'=q{k}-1) & (q{to}'=q{to}+1);"
        for k, to in zip(*np.nonzero(routes), strict=True)
    )
    return Known(one_module("ctmc", declarations, commands), f"S=? [ q{queue}>={level} ]", chances[level])


def loss_network(generator: np.random.Generator) -> Known:
    """Calls of several widths share a link. Kaufman and Roberts's recursion gives how much of it is in use."""
    count = int(generator.integers(4, 9))
    widths = np.sort(generator.choice(np.arange(1, 13), count, replace=False))
    endings = spread(generator, 0.2, 2, count)
    arrivals = np.array([rounded(rate) for rate in generator.uniform(4, 14, count) / widths * endings])
    weights = np.ones(1000)
    for used in range(1, len(weights)):
        fits = widths <= used
        weights[used] = (arrivals / endings * widths)[fits] @ weights[used - widths[fits]] / used
    width = int(generator.choice(widths))
    blocked = np.convolve(weights, np.ones(width))[: len(weights)] / np.cumsum(weights)
    capacity = rare_level(generator, blocked)

    classes = range(count)
    commands = [f"[] used+{widths[k]}<={capacity} -> {arrivals[k]} : (n{k}'=n{k}+1);" for k in classes]
    commands += [f"[] n{k}>0 -> {endings[k]}*n{k} : (n{k}'=n{k}-1);" for k in classes]
    used_formula = f"formula used = {total(f'{widths[k]}*n{k}' for k in classes)};"
    model = one_module("ctmc", (f"n{k} : [0..{capacity // widths[k]}];" for k in classes), commands, used_formula)
    return Known(model, f"S=? [ used+{width}>{capacity} ]", blocked[capacity])


def on_off_sources(generator: np.random.Generator) -> Known:
    """They feed one buffer. In some models its server also breaks down, which is about as likely a way to fill it."""
    kinds = int(generator.integers(2, 4))
    each = int(generator.integers(10, 16) if kinds == 2 else generator.integers(6, 9))
    peaks = spread(generator, 1, 3, kinds)
    stops = spread(generator, 0.3, 1, kinds)
    starts = np.array([rounded(rate) for rate in stops * generator.uniform(0.1, 0.25, kinds)])
    service = rounded(generator.uniform(2.2, 3) * each * peaks @ (starts / (starts + stops)))
    room = int(generator.integers(45, 80))

    def text(groups: int, size: int, breakdown: float = 0.0) -> str:
        """Each variable counts the active ones among `size` sources."""
        names = [(f"on{kind}_{group}", kind) for kind in range(kinds) for group in range(groups)]
        commands = [f"[] q<{room} & inflow>0 -> inflow : (q'=q+1);", f"[] q>0 & up -> {service} : (q'=q-1);"]
        commands += [f"[] up -> {breakdown} : (up'=false);", "[] !up -> 0.2 : (up'=true);"] * bool(breakdown)
        for name, kind in names:
            commands.append(f"[] {name}<{size} -> {starts[kind]}*({size}-{name}) : ({name}'={name}+1);")
            commands.append(f"[] {name}>0 -> {stops[kind]}*{name} : ({name}'={name}-1);")
        inflow = f"formula inflow = {total(f'{peaks[kind]}*{name}' for name, kind in names)};"
        declarations = [f"q : [0..{room}];", "up : bool init true;", *(f"{name} : [0..{size}];" for name, _ in names)]
        return one_module("ctmc", declarations, commands, inflow, "rewards true : 1; endrewards")

    deadline = generator.choice([10, 30, 100])
    query = generator.choice([f"S=? [ q={room} ]", f"P=? [ F<={deadline} q={room} ]", f"R=? [ F q={room} ]"])
    exact = solved(text(1, each), str(query))
    if generator.random() < 0.6:
        return Known(text(each, 1), str(query), exact)
    breakdown = rounded({"S": exact, "P": exact / deadline, "R": 1 / exact}[query[0]] * generator.uniform(0.5, 3))
    return Known(text(each, 1, breakdown), str(query), solved(text(1, each, breakdown), str(query)))


def slotted_line(generator: np.random.Generator) -> Known:
    """In each slot a job arrives by chance, and each queue sends one on by chance.

    By the theorem of Hsu and Burke, what leaves a queue is like what arrives.
    """
    count = int(generator.integers(3, 6))
    arrival = rounded(generator.uniform(0.2, 0.4))
    services = [rounded(arrival * factor) for factor in generator.uniform(1.5, 2.2, count)]
    modules = []
    for k, chance in enumerate([arrival, *services]):
        modules.append(
            f"module coin{k} go{k} : bool; [slot] true -> {chance} : (go{k}'=true) + 1-{chance} : (go{k}'=false);"
            " endmodule"
        )
    for k in range(1, count + 1):
        arriving = "go0" if k == 1 else f"go{k - 1} & q{k - 1}>0"
        update = f"min(q{k} + ({arriving} ? 1 : 0) - (go{k} & q{k}>0 ? 1 : 0), {_ROOM})"
        modules.append(f"module queue{k} q{k} : [0..{_ROOM}]; [slot] true -> (q{k}'={update}); endmodule")
    ratio = arrival * (1 - services[-1]) / (services[-1] * (1 - arrival))
    weights = np.append(1, ratio ** np.arange(1, _ROOM) / (1 - services[-1]))
    chances = tails(weights) / weights.sum()
    level = rare_level(generator, chances)
    return Known("\n".join(["dtmc", *modules]), f"S=? [ q{count}>={level} ]", chances[level])


def classes_in_tandem(generator: np.random.Generator) -> Known:
    """Several classes of jobs share each of three processors in a row, which treat them all alike."""
    services = spread(generator, 1.7, 3.5, 3)
    room = int(generator.integers(24, 32))

    def text(classes: int) -> str:
        commands = []
        for c in range(classes):
            commands.append(f"[] q0<{room} -> 1/{classes} : (n0_{c}'=n0_{c}+1);")
            for k in range(3):
                has_room = f" & q{k + 1}<{room}" * (k < 2)
                onwards = f" & (n{k + 1}_{c}'=n{k + 1}_{c}+1)" * (k < 2)
                rate = f"{services[k]}*n{k}_{c}/q{k}"
                commands.append(f"[] n{k}_{c}>0{has_room} -> {rate} : (n{k}_{c}'=n{k}_{c}-1){onwards};")
        declarations = (f"n{k}_{c} : [0..{room}] init {int(k == c == 0)};" for k in range(3) for c in range(classes))
        formulas = (f"formula q{k} = {total(f'n{k}_{c}' for c in range(classes))};" for k in range(3))
        return one_module("ctmc", declarations, commands, *formulas)

    queries = [f"P=? [ q0+q1+q2>0 U q2={room} ]", f"P=? [ F<=60 q2={room} ]", "P=? [ G<=250 q0+q1+q2>0 ]"]
    query = str(generator.choice(queries))
    return Known(text(int(generator.integers(2, 4))), query, solved(text(1), query))
