"""Kernels compile once for an install, and later processes only load them."""

import json
import os
import subprocess
import sys

SCRIPT = """
import json
import sys
import numpy as np
from mvdask.backends.cpu.passes import add_moments, find_last_values

block, moments = np.array([[1, np.nan], [2, 3]], sys.argv[1]), np.zeros((3, 2))
add_moments(block, np.ones(2), moments)
last = np.full(2, -1), np.zeros(2), np.full(2, -1)
find_last_values(block, 0, 2, *last)  # It allocates, so it needs Numba's runtime.
misses = sum(len(each.stats.cache_misses) for each in (add_moments, find_last_values))
print(json.dumps([moments.tolist(), last[1].tolist(), misses, "scipy.linalg" in sys.modules]))
"""


def test_a_second_process_loads_the_kernels_without_the_compiler(tmp_path):
    def run(dtype):
        command = [sys.executable, "-c", SCRIPT, dtype]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return json.loads(subprocess.check_output(command, env=environment))

    right = [[[2, 1], [3, 3], [5, 9]], [2, 3]]
    assert run("float32") == [*right, 2, True]
    assert run("float32") == [*right, 0, False]
    assert run("float64") == [*right, 2, True]
