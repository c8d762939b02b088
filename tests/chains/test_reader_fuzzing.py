"""Any file of a chain ends in a result, or in a bluemoon.Error that names it."""

import gzip
import lzma
import random
from collections import Counter

import pytest
from mutations import mutated
from storm_files import DRN, EXPLICIT

import bluemoon

PEXP = """# Transitions (DTMC)
3 4
0 1 1/4 a
0 1 1/4 b
0 2 0.5
1 2 1

# States
(x,b)
0:(0,false)
1:(1,true)
2:(2,true)

# Labels
0="init" 1="done"
0: 0
2: 1

# Reward structure "cost"
# State rewards
3 1
1 3/2

# Reward structure "cost"
# Transition rewards
3 1
0 1 4 b
"""
WITH_PLACEHOLDER = DRN.replace("@reward_models", "@placeholders\n$0 : 0.5\n@reward_models").replace("1/2", "$0")

pytestmark = pytest.mark.filterwarnings("error")  # NumPy's must not reach the user


def outcome_of(name, data, folder, model_name=None):
    """What is read must also be written, and be read again."""
    (folder / name).write_bytes(data)
    try:
        model = bluemoon.load(folder / (model_name or name))
    except bluemoon.Error as error:
        assert error.file.startswith(str(folder)), data
        return "error"
    for copy in ("copy.drn", "copy.pexp"):
        model.exportmodel(folder / copy)
        assert bluemoon.load(folder / copy).chain().matrix.nnz == model.chain().matrix.nnz, data
    return "result"


def damaged(text, generator):
    return mutated(text, generator).encode(errors="replace")


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "text"), [("m.drn", DRN), ("p.drn", WITH_PLACEHOLDER), ("m.pexp", PEXP)], ids=range(3)
)
def test_the_file_of_a_whole_chain(name, text, tmp_path):
    generator = random.Random(name)
    outcomes = Counter(outcome_of(name, damaged(text, generator), tmp_path) for _ in range(300))
    assert outcomes["result"] > 10 and outcomes["error"] > 10


@pytest.mark.long
@pytest.mark.parametrize("extension", EXPLICIT)
def test_storms_explicit_files(extension, tmp_path):
    for other, text in EXPLICIT.items():
        (tmp_path / f"m.{other}").write_text(text)
    generator = random.Random(extension)
    texts = [damaged(EXPLICIT[extension], generator) for _ in range(100)]
    outcomes = Counter(outcome_of(f"m.{extension}", text, tmp_path, "m.all") for text in texts)
    assert outcomes["result"] > 5 and outcomes["error"] > 5


@pytest.mark.parametrize("compress", [gzip.compress, lzma.compress], ids=["gzip", "xz"])
def test_damaged_compression(compress, tmp_path):
    whole = compress(DRN.encode())
    assert outcome_of("m.drn", whole, tmp_path) == "result"
    for position in range(12, len(whole) - 1, 7):
        flipped = whole[:position] + bytes([whole[position] ^ 0xFF]) + whole[position + 1 :]
        assert outcome_of("m.drn", whole[:position], tmp_path) == outcome_of("m.drn", flipped, tmp_path) == "error"


def test_initial_distributions(tmp_path):
    (tmp_path / "m.drn").write_text(DRN)
    model = bluemoon.load(tmp_path / "m.drn")
    generator = random.Random(1)
    outcomes = Counter()
    for _ in range(200):
        (tmp_path / "start").write_bytes(damaged("# start\n0.25\n1=1/4\n2:(false,5)=0.5\n", generator))
        try:
            distribution = model.distribution(0, initdist=tmp_path / "start").distribution
        except bluemoon.Error as error:
            assert error.file == str(tmp_path / "start")
            outcomes["error"] += 1
        else:
            assert sum(chance for _, chance in distribution) == pytest.approx(1, rel=1e-12)
            outcomes["result"] += 1
    assert outcomes["result"] > 10 and outcomes["error"] > 10
