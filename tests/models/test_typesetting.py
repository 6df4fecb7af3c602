import xml.etree.ElementTree as ET

import pytest
from hypothesis import given
from hypothesis import strategies as st

from epiopt import models, ocp
from epiopt.equilibria import complementarity, meanfield
from epiopt.models.expressions import ATOMS, Call, Name, Number, Product, Sum
from epiopt.models.typesetting.diagram import diagram
from epiopt.models.typesetting.lines import mathml, typeset
from epiopt.models.typesetting.notation import Latex


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("beta_P*S*I/N", r"\frac{\beta_{P}\,S\,I}{N}"),
        ("a - (b - c)", "a - (b - c)"),
        ("a - -b*c", r"a + b\,c"),
        ("-(a + b)", "- (a + b)"),
        ("-a^2", "- a^{2}"),
        ("(-a)^2", "(- a)^{2}"),
        ("(a^b)^c", "{(a^{b})}^{c}"),
        ("a/(b/c)", r"\frac{a\,c}{b}"),
        ("2*3*cost", r"2 \cdot 3 \cdot \mathit{cost}"),
        ("R0*I[65+ & up]", r"R_{0}\,I_{\text{65+ \& up}}"),
        ("2.5e-7", r"2.5 \times 10^{- 7}"),
        ("v*(t > 5)", r"v\,[t > 5]"),
        ("not (a < b or c < d)", r"\lnot (a < b \lor c < d)"),
        ("integral(v^2 + I)", r"\int_{0}^{t_{f}} (v^{2} + I)\,\mathrm{d} t"),
        ("probability(peak(I) <= 1) >= 0.9", r"\mathrm{P} [\operatorname{max}_{t}\,I \le 1] \ge 0.9"),
        ("at(I, 30) + final(S*I)", r"I (30) + [S\,I] (t_{f})"),
    ],
)
def test_a_formula_is_set_as_a_paper_would(text, expected):
    assert typeset([text], Latex()) == expected


leaves = st.sampled_from([Name("x"), Name("beta_1"), Name("I[<b>]"), Name("_a__b"), Number(-2.0), Number(1e-9)])
functions = [name for name in ATOMS if name[0] != "("]


def grown(trees):
    parts = st.lists(st.tuples(st.sampled_from([1, -1]), trees), min_size=1, max_size=3).map(tuple)
    calls = st.sampled_from(functions).flatmap(
        lambda f: st.tuples(*[trees] * (ATOMS[f].arity or 2)).map(lambda a: Call(f, a))
    )
    return parts.map(Sum) | parts.map(Product) | calls


@given(st.recursive(leaves, grown, max_leaves=8))
def test_any_formula_gives_well_formed_markup_with_all_its_names(tree):
    page, source = ET.fromstring(mathml([str(tree)])), typeset([str(tree)], Latex())
    assert not list(page.iter("b"))
    assert ("β" in "".join(page.itertext())) == ("beta_1" in tree.names) == (r"\beta" in source)
    assert source.count("{") == source.count("}") and source.count(r"\left") == source.count(r"\right")


def test_models_and_problems_of_every_family_state_themselves():
    rates = {"S -> I": "beta*(1 - v)*I", "I -> R": "gamma"}
    model = models.Model(
        rates=rates, parameters={"beta": 0.4, "gamma": 0.2, "v": 0}, initial={"S": 0.99, "I": 0.01, "R": 0}
    )
    assert r"\frac{\mathrm{d} R}{\mathrm{d} t} = \gamma\,I" in model.to_latex()
    assert "<svg" in model._repr_html_() and "<math" in model._repr_html_()
    stated = {
        r"\int_{5}^{t_{f}} v\,\mathrm{d} t \le 9": ocp.Problem(
            model, {"v": (0, 1)}, 50, None, "I", integral="v <= 9", start=5
        ),
        r"0 \le x \perp x - 1": complementarity.Problem({"x": (0, "inf")}, {"x": "x - 1"}),
        r"0 \le v \le 1": meanfield.Game(model, 50, controls={"v": (0, 1)}, running_cost={"S": "v^2", "I": 1}),
        "the column y": ocp.estimation.Problem(model, {"beta": 0.3}, {"y": "I"}, [1, 2], {"y": [0.1, 0.2]}),
    }
    for expected, problem in stated.items():
        assert expected in problem.to_latex() and "<math" in problem._repr_html_()


def test_a_flow_diagram_has_a_box_for_each_compartment_and_an_arrow_for_each_move():
    moves = [
        ["", "S", "mu"],
        ["S", "I", "beta*I"],
        ["I", "R", "gamma"],
        ["R", "S", "w"],
        ["S", "R", "v" + "+v" * 20],
        ["I", "", "d"],
    ]
    drawing = ET.fromstring(diagram(moves))
    assert len(list(drawing.iter("rect"))) == 3 and len(list(drawing.iter("path"))) == 2 * len(moves)
    assert "v+v" in "".join(drawing.find("figcaption").itertext())
