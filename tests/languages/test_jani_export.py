"""A PRISM model gives the same values after a trip through JANI."""

import json
from pathlib import Path

import pytest

import bluemoon

MODEL = """const int N; const double r = 1/4; formula f = min(x, N, 2); global g : bool;
    module a x : [0..N] init 1;
      [go] x < N & !g -> r : (x'=x+1) + 1-r : (x'=round(x/2));
      [] x > 0 -> pow(2,-1.0*f) : (x'=mod(x,2)) & (g'=x=1) + 1-pow(2,-1.0*f) : (g'=!g);
      [] x = 0 & g -> (g'=false);
    endmodule
    module b = a [x=y, go=run] endmodule
    system a {go<-run} |[run]| b endsystem
    label "x" = x = N <=> !g; label "full" = y > floor(r) + 1;
    rewards "f" [run] y>0 : 2*y; [] true : x; g : log(4,2); endrewards rewards true : -(-x); endrewards"""
PROPERTIES = """const int T = 3; label "l" = x > 0; "p": P=? [ "l" U[1,T] y = 2 ]; 1 - "p"; P=? [ G<T !"full" ];
    P=? [ X g ]; P=? [ !g W "full" ]; R{"f"}=? [ C<=2 ] / R{2}=? [ S ]; R=? [ F "full" ]; R=? [ I=2 ]; R=? [ S ];
    S>0.1 [ P<1 [ X g ] ]; filter(avg, P=? [ F>=1 "x" ], !"init"); filter(state, S=? [ f=1 ], x=0 & y=0 & !g)"""


@pytest.mark.parametrize("kind", ["dtmc", "ctmc"])
def test_every_construct_and_constants_that_stay_open(cli, kind):
    Path("m.prism").write_text(f"{kind} {MODEL}")
    assert cli("m.prism", "-pf", PROPERTIES, "-exportmodel", "m.jani").code == 0
    before, after = (
        cli(*given, "-const", "N=3", "--json").results for given in (["m.prism", "-pf", PROPERTIES], ["m.jani"])
    )
    again = cli("m.jani", "-pf", PROPERTIES, "-const", "N=3", "--json").results
    assert len(before) == 12 and not any(result["error"] for result in before)
    for results in (after, again):
        assert [r["value"] for r in results] == pytest.approx([r["value"] for r in before], rel=1e-9, abs=0)
        assert results[0]["transitions"] == before[0]["transitions"]


@pytest.mark.parametrize("name", [name for name, path in bluemoon.examples().items() if path.suffix == ".prism"])
def test_a_bundled_model(name, tmp_path):
    queries = {
        "data_centre": "P=? [ F<=10 down>=2 ]",
        "production_line": "P=? [ q1+q2+q3+q4+q5+q6<6 U<=9 q6>=2 ]",
        "server_room": "P=? [ F<=1000 down>=2 ]",
        "gene_expression": "P=? [ F<=5 protein>=20 ]",
        "unbounded_tandem": "P=? [ q1+q2>0 U q2>=10 ]",
    }
    model, query = bluemoon.load(bluemoon.examples()[name]), queries.get(name, 'P=? [ F<=100 "goal" ]')
    model.exportmodel(tmp_path / "m.jani", properties=query)
    copy, engine = bluemoon.load(tmp_path / "m.jani"), "guided" if name in queries else "auto"
    value = model.solve(query, engine=engine).value
    assert value > 0
    assert copy.solve(copy.properties[0], engine=engine).value == pytest.approx(value, rel=2e-7, abs=0)


def test_what_jani_lacks_is_left_out_with_a_warning(cli, tandem):
    outcome = cli(tandem, "-pf", "filter(first, q1); S=? [ q1=0 ]", "-exportmodel", "m.jani", "-nobuild")
    assert "JANI has no filter 'first'" in outcome.err and "Result" not in outcome.out
    assert [entry["name"] for entry in json.loads(Path("m.jani").read_text())["properties"]] == ["property_2"]


def test_only_prisms_language_is_exported(cli):
    outcome = cli(bluemoon.examples()["pumps"], "-exportmodel", "m.jani")
    assert outcome.code == 2 and not Path("m.jani").exists()
