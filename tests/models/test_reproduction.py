import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from epiopt import models
from epiopt.equilibria.signaling import thresholds
from epiopt.models.errors import InputError
from epiopt.models.reproduction import reproduction_number

share = st.floats(0, 1)


def test_the_printed_numbers():
    low, high = thresholds(models.sveair()), thresholds(models.sveair(psi=0.05, eta=0.1))
    assert [low.R0, low.Rc, high.Rc] == pytest.approx([2.920899, 1.615816, 1.607241], abs=1e-6)
    assert low.herd_immunity_rate == math.inf and "No rate" in low.note
    assert models.simulate(models.sveair(), 60).sample("I", 49) == pytest.approx(1169.1625, abs=0.02)


@pytest.mark.parametrize("chi", [0, 1])
def test_the_herd_immunity_rate_brings_Rc_to_one(chi):
    model = models.sveair(delta=0.9, eta=0.2, chi=chi)
    assert thresholds(model.with_parameters(psi=thresholds(model).herd_immunity_rate)).Rc == pytest.approx(1)
    assert thresholds(model.with_parameters(eta=0.8)).herd_immunity_rate == 0


@given(share, share, share, share, st.lists(st.floats(1, 5000), min_size=6, max_size=6))
def test_the_matrix_gives_the_closed_form(eta, chi, delta, b, people):
    model = models.sveair(eta=eta, chi=chi, delta=delta, b=b).with_initial(dict(zip("SVEAIR", people, strict=True)))
    assert reproduction_number(model) == pytest.approx(thresholds(model).Reff, abs=1e-10)


def test_along_a_simulation_with_a_schedule():
    run = models.simulate(models.seir(beta={"t": [0, 30], "values": [0.6, 0.3]}), 50)
    frame = run.to_frame()
    assert reproduction_number(run.trajectory.model, frame) == pytest.approx(run.sample("beta*S/gamma", frame["t"]))


def own(rates, equations=None, **initial):
    return models.Model(equations, rates=rates, initial=initial)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (own({"S -> I": "0.6*I/(S + I)", "I -> S": 0.2}, S=70, I=30), 2.1),
        (own({"S -> I": "0.6*I", "I -> R": "0.2/(1 + I)", "R -> S": 0.1}, S=1, I=0, R=0), 3),
        (own({"S -> I": "0.6*I", "I -> R": 0.2, "S -> P": "5*I", "P -> S": 1}, S=1, I=0, R=0, P=0), 3),
        (own({"S -> I": "1 - exp(-0.6*I)", "I -> R": 0.2}, S=1, I=0, R=0), 3),
        (own({"S -> I": "0.6*I*(1 + R)*(S + R)", "I -> R": 0.2}, S=1, I=0, R=0), 3),
        (own({"S -> E": "0.6*I", "E -> I": "2*x", "I -> R": 0.2}, {"x": "1 - x"}, S=1, E=0, I=0, R=0, x=1), 3),
        (own({"S -> I": "0.4*J", "I -> S": 0.1}, {"M": "0", "J": "0.5*M*I - 0.25*J"}, S=1, I=0, M=2, J=0), 4),
        (own({"S -> I": "0.4*J", "I -> S": 0.1, "M -> J": "0.5*I", "J -> M": 0.25}, S=1, I=0, M=2, J=0), 4),
    ],
    ids=[
        "a total in the rate",
        "slow treatment",
        "fear",
        "saturation",
        "factors",
        "carers",
        "vector equations",
        "vectors",
    ],
)
def test_the_infected_states_are_found(model, expected):
    assert reproduction_number(model) == pytest.approx(expected)


def test_refusals():
    imported = own({"S -> I": "0.6*I + 0.01", "I -> R": 0.2}, S=1, I=0, R=0)
    assert reproduction_number(imported, infected=["I"]) == pytest.approx(3)
    for arguments, words in [
        ((imported,), "name them"),
        ((models.sis_persuasion(),), "equations alone"),
        ((own({"S -> I": "I"}, S=1, I=0),), "never leave"),
        ((models.sir(), {"S": 1, "I": 0}), "state.R"),
        ((models.sir(), {"S": -1, "I": 0, "R": 0}), "negative"),
    ]:
        with pytest.raises(InputError, match=words):
            reproduction_number(*arguments)


CHOLERA = {"S -> I": "0.2*I + 0.5*W", "I -> R": 0.25}


@pytest.mark.parametrize(
    "model",
    [
        own(CHOLERA, {"W": "0.3*I - 0.1*W"}, S=1, I=0, R=0, W=0),
        own(CHOLERA | {"-> W": "0.3*I", "W ->": 0.1}, S=1, I=0, R=0, W=0),
        own(CHOLERA | {"S -> I": "0.2*I/1e6 + 0.5*W"}, {"W": "0.3*I/(S + I + R) - 0.1*W"}, S=1e6, I=0, R=0, W=0),
    ],
)
def test_water_counts_however_it_is_written_and_the_user_may_choose_how(model):
    with pytest.warns(UserWarning, match="counted as a transition"):
        assert reproduction_number(model) == pytest.approx(6.8)
    assert reproduction_number(model, infections=["S -> I"]) == pytest.approx(6.8)
    assert reproduction_number(model, infections=["S -> I", "-> W"]) == pytest.approx(0.4 + math.sqrt(6.16))
    with pytest.raises(InputError, match="no move"):
        reproduction_number(model, infections=["R -> I"])


def strains(rate, **parameters):
    rates = {"S -> I": "0.3*I", "S -> J": rate, "I -> R": 0.2, "J -> R": 0.2}
    return models.Model(rates=rates, parameters=parameters, initial={"S": 1, "I": 0, "J": 0, "R": 0})


@pytest.mark.parametrize(
    "model",
    [strains("(b - c)*J", b=1, c=0.5), strains("0.5*J + c", c=0), strains("0.5*J*exp(-9*(I + J))/(S + I + J + R)")],
)
def test_the_stronger_strain_counts_and_the_other_is_named(model):
    with pytest.warns(UserWarning, match="I and J spread apart"):
        assert reproduction_number(model) == pytest.approx(2.5)
    assert reproduction_number(model, infected=["I"]) == pytest.approx(1.5)


@pytest.mark.parametrize(
    "model",
    [
        strains("0.5*J + 1e-9"),
        own({"S -> I": "0.3*I", "I -> R": 0.2}, {"J": "0.5*S*J - 0.2*J"}, S=1, I=0, R=0, J=0),
    ],
)
def test_what_may_be_a_second_infection_is_not_left_out_silently(model):
    with pytest.raises(InputError, match="`infected`"):
        reproduction_number(model)
    assert reproduction_number(model, infected=["I", "J"]) == pytest.approx(2.5)
