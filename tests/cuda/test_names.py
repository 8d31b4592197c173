"""Every name and keyword that mvdask and the double use is one of the real packages'."""

import ast
import inspect
import re
from functools import reduce
from importlib import import_module
from importlib.util import find_spec
from types import SimpleNamespace

import pytest

from tests.backends import double
from tests.needs import ROOT, require

pytestmark = pytest.mark.cuda_packages
PACKAGES = {"cupy": "cupy", "cupyx": "cupyx", "xp": "cupy"}


def parameters(function):
    """Cython's functions give theirs only in their docstrings."""
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        listed = re.search(r"\((.*)\)", function.__doc__.splitlines()[0])[1]
        return [part.split("=")[0].split()[-1] for part in re.split(r",\s*", listed) if part]


def uses():
    """Each (package, path, keywords) that the source reaches from cupy, cupyx or an xp."""
    for file in (ROOT / "mvdask").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(file.read_text())))
        calls = {id(node.func): node.keywords for node in nodes if isinstance(node, ast.Call)}
        for node in nodes:
            dotted = ast.unparse(node) if isinstance(node, ast.Attribute) else ""
            if found := re.fullmatch(r"(?:[\w.]+\.)?(cupy|cupyx|xp)\.([\w.]+)", dotted):
                keywords = [each.arg for each in calls.get(id(node), [])]
                yield PACKAGES[found[1]], found[2], keywords


def test_the_source_names_only_what_cupy_has():
    seen = set()
    for package, path, keywords in uses():
        real = reduce(getattr, path.split("."), import_module(package))
        assert not keywords or set(keywords) <= set(parameters(real)), path
        seen.add(path)
    assert {"dot", "RawModule", "empty_pinned", "linalg.eigh", "cuda.runtime.memGetInfo"} <= seen


def compare(ours, real, path):
    if isinstance(ours, SimpleNamespace | type):
        for name, member in vars(ours).items():
            is_operator = re.fullmatch(r"__[ri]?(add|sub|mul|truediv|matmul)__", name)
            if is_operator or name in ("__len__", "__enter__", "__getitem__", "__setitem__"):
                assert hasattr(real, name), f"{path}.{name}"
            elif not name.startswith("_"):
                yield from compare(member, getattr(real, name), f"{path}.{name}")
    elif inspect.isfunction(ours):
        # The double takes no keyword that it does not declare, so these are all that we pass.
        declared = inspect.signature(ours).parameters.values()
        optional = {each.name for each in declared if each.default is not each.empty}
        assert not optional or optional <= set(parameters(real)), path
        yield path


def test_the_double_has_nothing_that_cupy_lacks():
    import cupy
    import cupyx

    compared = [*compare(double.cupy, cupy, "cupy"), *compare(double.cupyx, cupyx, "cupyx")]
    assert {"cupy.ndarray.set", "cupy.cuda.Stream.record", "cupyx.empty_pinned"} <= set(compared)
    assert cupy.get_default_memory_pool().free_bytes


def test_rmm_has_what_the_memory_plan_asks_of_it():
    require(find_spec("rmm"), "needs RMM: run .ci/cuda")
    import rmm
    from rmm.allocators.cupy import rmm_cupy_allocator

    assert callable(rmm_cupy_allocator) and callable(rmm.mr.get_current_device_resource)
    assert callable(rmm.mr.PoolMemoryResource.pool_size)
    assert hasattr(rmm.mr.TrackingResourceAdaptor, "upstream_mr")


def test_dask_can_load_its_cupy_serialiser():
    assert import_module("distributed.protocol.cupy").cupy.__name__ == "cupy"
