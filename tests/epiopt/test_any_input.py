"""Whatever a scenario or a file holds, the end is a result or a clear error."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import epiopt
from epiopt import tasks
from epiopt.ocp.nlp.program import OBSERVER
from epiopt.scenario import reading as scenario

JUNK = [
    True,
    -1,
    0,
    0.5,
    1e300,
    float("nan"),
    float("inf"),
    "",
    "x",
    "t <= 1",
    [],
    [[]],
    [1, "x"],
    [2, 1],
    {},
    {"x": 1},
    {"min": "x"},
]


class Posed(BaseException):
    """The input was accepted as far as a solver."""


def stop(program, request):
    raise Posed


def keys_of(content, prefix=""):
    for key, value in content.items():
        yield f'{prefix}"{key}"'
        if isinstance(value, dict):
            yield from keys_of(value, f'{prefix}"{key}".')


def first_of_each_task():
    found = {}
    for name in sorted(scenario.built_in(), key=len):
        found.setdefault(scenario.read(name)[0]["task"], name)
    return found


def try_with(name, key, value):
    token = OBSERVER.set(stop)
    try:
        return epiopt.run(name, {key: value}, strict=False).message
    except epiopt.InputError as error:
        return error.reason
    except Posed:
        return "posed"
    finally:
        OBSERVER.reset(token)


def test_every_task_has_a_built_in_scenario():
    assert set(first_of_each_task()) == set(tasks.names())


@pytest.mark.parametrize("name", first_of_each_task().values())
@settings(max_examples=8)
@given(data=st.data())
def test_any_value_of_any_key(name, data):
    keys = list(keys_of(scenario.Scenario.of(*scenario.read(name)).content()))
    assert try_with(name, data.draw(st.sampled_from(keys)), data.draw(st.sampled_from(JUNK)))


@given(st.binary(max_size=60) | st.text('task="[]{}.\n simulate1', max_size=60).map(str.encode))
def test_any_file(tmp_path_factory, content):
    path = tmp_path_factory.mktemp("any") / "a.toml"
    path.write_bytes(content)
    for read in (epiopt.run, epiopt.load):
        with pytest.raises(epiopt.InputError):
            read(path)


@pytest.mark.parametrize(
    ("name", "key", "value"),
    [
        ("dynamic-signal", "problem.windows", 20_001),
        ("dynamic-signal", "method.intervals", 10**9),
        ("sir-outbreak", "model.outputs.incidence", "I+" * 50_000 + "I"),
        ("sir-outbreak", "model.outputs.incidence", "(" * 61 + "I" + ")" * 61),
        ("sir-outbreak", "model.equations", {f"x{k}": "0" for k in range(50_001)}),
        ("sir-outbreak", "parameters.beta", {"t": list(range(20_001)), "values": [0] * 20_001}),
        ("vaccination-game", "problem.variables", {f"x{k}": [0, 1] for k in range(2001)}),
    ],
    ids=range(7),
)
def test_past_a_limit_is_refused_with_the_limit(name, key, value):
    with pytest.raises(epiopt.InputError, match=r"\d\d"):
        epiopt.run(name, {key: value})


def test_a_huge_file_is_refused_unread(tmp_path):
    with open(tmp_path / "a.toml", "wb") as file:
        file.truncate(2**33)
    with pytest.raises(epiopt.InputError, match="limit of 8 MiB"):
        epiopt.run(tmp_path / "a.toml")
