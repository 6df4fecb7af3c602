import numpy as np
import pytest
from scipy import sparse

import epiopt
from epiopt import models
from epiopt.models.errors import InputError
from epiopt.output.terminal import summary

EDGES = "from,to,weight\na,b,2\nb,a,1\nc,b,3\n"
TABLE = "name,population,beta,I\nc,30,0.3,0\na,10,0.1,0.1\nb,20,0.2,0\n"


def simulated(folder, edges=EDGES, table=TABLE, **model):
    (folder / "edges.csv").write_text(edges)
    (folder / "nodes.csv").write_text(table)
    model |= {"contacts": str(folder / "edges.csv"), "table": str(folder / "nodes.csv"), "mixing": {"Z": "I"}}
    model["equations"] = {"I": "beta*Z*(1 - I) - 0.1*I"}
    return epiopt.run({"task": "simulate", "model": model, "problem": {"horizon": 20}})


def test_an_edge_list_and_a_table_are_the_model_written_out(tmp_path):
    equations = {"a": "0.2*b*(1 - a) - 0.1*a", "b": "0.2*a*(1 - b) - 0.1*b", "c": "0.9*b*(1 - c) - 0.1*c"}
    flat = models.simulate(models.Model(equations, initial={"a": 0.1, "b": 0, "c": 0}), 20).final
    results = simulated(tmp_path).results
    assert {name: results["final"][f"I[{name}]"] for name in flat} == pytest.approx(flat, rel=1e-8)
    assert results["totals"]["final"]["I"] == pytest.approx((flat["a"] + 2 * flat["b"] + 3 * flat["c"]) / 6)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"edges": EDGES + "a,d,1\n"}, "line 5.*'d'"),
        ({"edges": EDGES + "a,c,-1\n"}, "line 5.*negative"),
        ({"edges": EDGES + "a,b,1\n"}, "lines 2 and 5"),
        ({"table": TABLE + "a,1,1,0\n"}, "line 5.*has a row already"),
        ({"table": TABLE.replace("20,0.2", "0,0.2")}, "line 4.*positive"),
        ({"table": TABLE.replace("20,0.2", "20,")}, "line 4"),
        ({"table": TABLE.replace("beta", "betta")}, "line 1.*'beta'"),
        ({"groups": ["a", "b", "c", "d"]}, "line 4.*without a row for the group 'd'"),
    ],
)
def test_a_bad_row_is_refused_by_its_line(tmp_path, changes, words):
    with pytest.raises(InputError, match=words):
        simulated(tmp_path, **changes)


def test_a_large_ring_behaves_as_one_of_its_nodes():
    count = 400
    ring = sparse.coo_array((np.ones(count), (np.arange(count), np.roll(np.arange(count), 1))))
    member = models.Model(rates={"S -> I": "0.5*Z", "I -> R": 0.25}, initial={"S": 0.99, "I": 0.01, "R": 0})
    run, one = (
        models.simulate(model, 60)
        for model in (models.GroupedModel(member, contacts=ring, mixing={"Z": "I"}), models.sir())
    )
    assert run.peak["I[77]"] == pytest.approx(one.peak["I"], rel=1e-6)
    assert run.results()["totals"]["final"]["R"] == pytest.approx(one.final["R"], rel=1e-8)


def test_many_groups_are_shown_as_totals(tmp_path):
    edges = "from,to,weight\n" + "".join(f"n{k},n{(k + 1) % 40},1\n" for k in range(40))
    table = "name,population,beta,I\n" + "".join(f"n{k},1,0.3,{k / 100}\n" for k in range(40))
    record = simulated(tmp_path, edges, table)
    assert "mean of 40 groups" in summary(record)
    assert [len(axes.lines) for axes in epiopt.plot(record, tmp_path / "states.png").axes] == [1]


@pytest.mark.parametrize("make", [models.sis_persuasion, models.infodemic])
@pytest.mark.parametrize("grouping", [{"groups": ["a"]}, {"groups": ["a", "b"], "population": [1, 3]}])
def test_groups_that_are_alike_give_the_published_model(make, grouping):
    plain, grouped = (models.simulate(model, 40).final for model in (make(), make(**grouping)))
    assert {name: grouped[f"{name}[a]"] for name in plain} == pytest.approx(plain, rel=1e-6, abs=1e-10)


def test_too_many_states_are_refused():
    with pytest.raises(InputError, match="50000 states, not 60000"):
        models.GroupedModel(models.Model(dict.fromkeys("abcdef", "0")), population=[1] * 10_000)


@pytest.mark.parametrize("name", ["sne", "static-signal"])
def test_the_stationary_game_refuses_groups(name):
    with pytest.raises(InputError, match="one population"):
        epiopt.run(name, {"model.groups": ["a", "b"]})
