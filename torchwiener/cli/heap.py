"""Keep the command's memory near what its tensors hold."""

import ctypes
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # mallopt's parameters


def map_large_blocks() -> None:
    """Have glibc take each large tensor from the system, and give it back.

    It seldom reuses the gap that an aligned block leaves in its heap, which costs a fifth more
    memory in deblurring's tiles. The setting holds for the process, so only the command makes it.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, 8_000_000)
        mallopt(_TRIM_THRESHOLD, 64_000_000)
