"""The package as a whole: its public names, their examples, and its imports."""

import doctest
import pickle
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import grimp
import pytest

import mvdask
from mvdask.moved import MOVED

NAMES = [*mvdask.__all__, "MeanVariance", *(f"theory.{name}" for name in mvdask.theory.__all__)]


@pytest.mark.parametrize("name", NAMES)
def test_a_public_name_has_examples_that_run(name, tmp_path, monkeypatch):
    if name == "MeanVariance":
        pytest.importorskip("sklearn")
    # Its own docstring comes first, and then those of its methods.
    found = doctest.DocTestFinder(exclude_empty=False).find(
        attrgetter(name)(mvdask), name, globs={"mvdask": mvdask}
    )
    assert found[0].examples, f"mvdask.{name} has no example"
    for docstring in found:
        (tmp_path / docstring.name).mkdir()
        monkeypatch.chdir(tmp_path / docstring.name)
        report = []
        runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
        assert not runner.run(docstring, out=report.append).failed, "".join(report)


def test_importing_the_package_loads_no_dependency():
    script = "import sys; had = {*sys.modules}; import mvdask; print(*{*sys.modules} - had)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    ours = {name for name in loaded if name.partition(".")[0] not in sys.stdlib_module_names}
    assert ours == {"mvdask", "mvdask.moved"}


def test_a_type_checker_sees_every_name_and_refuses_a_misspelt_one(tmp_path):
    """mypy reads `__init__.py` and one module behind it: the whole package would take too long."""
    package = Path(mvdask.__file__).parent
    script = tmp_path / "script.py"
    lines = ["import mvdask", "mvdask.optimise", "mvdask.NotCertifiedError(1)"]
    script.write_text("\n".join(lines + [f"mvdask.{name.partition('.')[0]}" for name in NAMES]))
    flags = ["--follow-imports=skip", "--no-implicit-reexport", f"--cache-dir={tmp_path}"]
    files = [script, package / "__init__.py", package / "errors.py"]
    checked = subprocess.run(
        [sys.executable, "-m", "mypy", *flags, *files], capture_output=True, text=True
    )
    errors = [line for line in checked.stdout.splitlines() if ": error:" in line]
    assert len(errors) == 2, checked.stdout + checked.stderr
    assert 'has no attribute "optimise"' in errors[0]
    assert 'incompatible type "int"; expected "str"' in errors[1]
    assert not hasattr(mvdask, "optimise")


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions count, and so do those for type checkers."""
    graph = grimp.build_graph("mvdask", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    # The root names everything for type checkers, while modules take only its version.
    imports["mvdask"] = {"mvdask.moved"}
    TopologicalSorter(imports).prepare()


@pytest.mark.parametrize("old", MOVED)
def test_a_pickle_finds_a_class_that_has_moved(old):
    module, _, name = f"mvdask.{old}".rpartition(".")
    found = pickle.loads(f"c{module}\n{name}\n.".encode())
    assert f"{found.__module__}.{found.__name__}" == f"mvdask.{MOVED[old]}"


@pytest.mark.parametrize("name", ["portfolio.option", "stream.stored.absent"])
def test_a_module_that_never_existed_is_still_missing(name):
    with pytest.raises(ModuleNotFoundError):
        import_module(f"mvdask.{name}")
