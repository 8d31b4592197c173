"""All that each release offered is still offered. Later versions may add to it."""

import inspect
import json
from contextlib import chdir
from operator import attrgetter

import pytest

import mvdask
from tests.release import surface
from tests.release.data import RELEASES, surface_of

SURFACES = {release: json.loads(surface_of(release).read_text()) for release in RELEASES}
# Only mvdask builds these, so they may gain fields that have no default.
RESULTS = ("Portfolio", "Frontier", "Backtest", "Allocation")
# What these flags came to when left out, where click itself held no default.
IMPLIED = {"--size": 948, "--seed": 0, "--sketch-kind": "count"}
IMPLIED |= {"--risk-free-rate": 0, "--trading-cost": 0, "--shrinkage": 0}


def each_released(part, argument="name"):
    """Run a test for each entry in this part of each release's surface."""
    cases = [
        pytest.param(offered, key, id=f"{release}-{key}")
        for release, offered in SURFACES.items()
        for key in offered[part]
    ]
    return pytest.mark.parametrize(("offered", argument), cases)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("surface").resolve()
    surface.furnish(folder)
    return folder


@pytest.fixture(scope="module")
def outputs(folder):
    with chdir(folder):
        return surface.outputs(folder)


@pytest.fixture(scope="module")
def instances():
    return surface.instances()


def assert_takes(function, released, may_require_more=False):
    now = surface.parameters(function)
    for name, was in released.items():
        assert now.get(name) in (was, was.replace("KEYWORD_ONLY", "POSITIONAL_OR_KEYWORD")), name
    positional = [name for name, was in released.items() if was.startswith("POSITIONAL")]
    assert list(now)[: len(positional)] == positional
    for name in () if may_require_more else now.keys() - released.keys():
        assert now[name].startswith("VAR_") or not now[name].endswith(surface.REQUIRED), name


@pytest.mark.parametrize("offered", SURFACES.values(), ids=RELEASES)
def test_names(offered):
    for module, names in ((mvdask, offered["all"]), (mvdask.theory, offered["theory"])):
        assert set(names) <= set(module.__all__) & set(dir(module))
        assert all(callable(getattr(module, name)) for name in names)


@each_released("signatures")
def test_signatures(offered, name):
    if name == "MeanVariance":
        pytest.importorskip("sklearn")
    assert_takes(attrgetter(name)(mvdask), offered["signatures"][name], name in RESULTS)


@each_released("bases")
def test_errors_are_caught_as_before(offered, name):
    bases = {base.__name__ for base in inspect.getmro(getattr(mvdask, name))}
    assert set(offered["bases"][name]) <= bases


@each_released("members")
def test_attributes_methods_and_columns(offered, name, instances):
    if name == "MeanVariance":
        pytest.importorskip("sklearn")
    instance = surface.estimator() if name == "MeanVariance" else instances[name]
    released = offered["members"][name]
    for method, parameters in released["methods"].items():
        assert_takes(getattr(instance, method), parameters)
    for attribute, labels in released["attributes"].items():
        value = getattr(instance, attribute)
        assert not callable(value), attribute
        assert set(labels) <= set(surface.labels(value)), attribute


@each_released("commands")
def test_commands_and_flags(offered, name):
    released, now = offered["commands"][name], surface.commands()[name]
    count = len(released["arguments"])
    for was, argument in zip(released["arguments"], now["arguments"][:count], strict=True):
        assert argument["count"] in (was["count"], -1)
        assert argument["required"] <= was["required"]
    assert not any(argument["required"] for argument in now["arguments"][count:])

    spelt = {spelling: flag for flag in now["flags"].values() for spelling in flag["spellings"]}
    for spelling, was in released["flags"].items():
        flag = spelt[spelling]
        assert set(was["spellings"]) <= set(flag["spellings"]), spelling
        # Text takes whatever a number or a choice did.
        assert flag["type"] in (was["type"], "switch" if was["type"] == "switch" else "text")
        assert flag["type"] == "text" or set(was["choices"]) <= set(flag["choices"]), spelling
        assert was["variable"] in (None, flag["variable"]), spelling
        # A default may move out of click; the next test then sees it at work. A demo is too slow.
        default = IMPLIED.get(spelling) if was["default"] is None else was["default"]
        assert flag["default"] == default or (flag["default"] is None and name != "demo"), spelling
    required = {spelling for spelling, was in released["flags"].items() if was["required"]}
    for spelling, flag in now["flags"].items():
        assert not flag["required"] or required & set(flag["spellings"]), spelling


@pytest.mark.parametrize(
    "line",
    [
        "optimize panel.zarr",
        "optimize panel.zarr --method str",
        "frontier panel.zarr",
        "backtest panel.zarr --window 200 --every 50",
        "sketch panel.zarr --out default.sketch --overwrite",
        "synth --assets 5 --periods 96 --out default.zarr --overwrite",
        "synth --assets 5 --periods 96 --out default.zarr --overwrite --model geometric",
    ],
)
@pytest.mark.parametrize("offered", SURFACES.values(), ids=RELEASES)
def test_a_flag_left_out_acts_as_its_released_default(offered, line, folder):
    words, defaults = line.split(), []
    for spelling, was in offered["commands"][words[0]]["flags"].items():
        default = IMPLIED.get(spelling) if was["default"] is None else was["default"]
        if was["type"] != "switch" and default is not None and spelling not in words:
            defaults += [spelling, *(default if isinstance(default, list) else [default])]
    # Only here: given to `exact`, a size also asks for a sketch that a small panel goes without.
    defaults += ["--sketch-size", 948] if "str" in words else []

    def result(*flags):
        outcome = surface.run(*words, *flags, *([] if words[0] == "synth" else ["--json"]))
        assert outcome.status == 0, outcome.err
        if words[0] == "synth":
            return mvdask.open_panel("default.zarr").values.tolist()
        return json.loads(
            outcome.out,
            parse_float=lambda text: round(float(text), 9),
            object_hook=lambda record: record | {"seconds": None},
        )

    with chdir(folder):
        assert result() == result(*defaults)


@each_released("statuses", "line")
def test_exit_statuses(offered, line, folder):
    with chdir(folder):
        assert surface.run(*line.split()).status == offered["statuses"][line]


@each_released("json", "line")
def test_json_keys(offered, line, outputs):
    now = set(outputs["json"][line])
    # What was null may come to hold something.
    now |= {f"{key.rpartition(': ')[0]}: null" for key in now}
    assert not set(offered["json"][line]) - now


@each_released("columns")
def test_columns_of_written_files(offered, name, outputs):
    released = offered["columns"][name]
    assert outputs["columns"][name][: len(released)] == released


@each_released("job_files")
def test_job_keys(offered, name, folder):
    if name == "cluster":
        pytest.importorskip("cryptography")
    (folder / "keys.toml").write_text(offered["job_files"][name])
    outcome = surface.run("run", folder / "keys.toml", "--dry-run")
    assert outcome.status == 0, outcome.err
