"""Seeded damage to valid input."""

import re

_TOKEN = re.compile(r"\w+|\s+|.")
_ODDITIES = [
    *"()[]{}\"';:,=-^/\n\0\u00b2\u0663\u2028\ud800",
    "0",
    "-1",
    "1e308",
    "1e-320",
    "2147483647",
    "9" * 30,
    "nan",
]


def mutated(text, random):
    tokens = _TOKEN.findall(text)
    for _ in range(random.choice([1, 1, 1, 2, 4])):
        position = random.randrange(len(tokens) + 1)
        replaced = "".join(tokens[position : position + 1])
        # Swapping like for like often gets past the parser, to the later stages.
        alike = [
            token for token in tokens if (token.isdigit(), token.isalpha()) == (replaced.isdigit(), replaced.isalpha())
        ]
        pool = random.choice([alike or [""], alike or [""], tokens or [""], _ODDITIES, [""]])
        tokens[position : position + random.choice([0, 1, 1, 1, 3])] = [random.choice(pool)]
    return "".join(tokens)
