"""One release of NVRTC, loaded from its own wheel, whichever release CuPy has."""

import ctypes


def compile_with(library, source, *options):
    """The compiler's log and the PTX. AssertionError if it refuses."""
    nvrtc, program = ctypes.CDLL(str(library)), ctypes.c_void_p()
    assert not nvrtc.nvrtcCreateProgram(
        ctypes.byref(program), source.encode(), b"k.cu", 0, None, None
    )
    words = (ctypes.c_char_p * len(options))(*map(str.encode, options))

    def text(name):
        size = ctypes.c_size_t()
        getattr(nvrtc, f"nvrtcGet{name}Size")(program, ctypes.byref(size))
        buffer = ctypes.create_string_buffer(size.value)
        getattr(nvrtc, f"nvrtcGet{name}")(program, buffer)
        return buffer.value.decode()

    try:
        assert not nvrtc.nvrtcCompileProgram(program, len(options), words), text("ProgramLog")
        return text("ProgramLog"), text("PTX")
    finally:
        nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
