"""The CUDA back end: CuPy arrays and CUDA C++ kernels. `sources` imports without CuPy."""
