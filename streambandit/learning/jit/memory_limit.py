"""Running under `ulimit -v` or `ulimit -d`.

The OpenBLAS inside scipy retries a failed allocation for ever, in C, where no signal handler runs.
So under a limit it is loaded first, and only if there is room for it and for the other libraries.
"""

import functools
import mmap
import os
import resource
import sys

from streambandit.errors import StreambanditError

_MB = 2**20
_LIMITS = {
    # The limit, the kind of memory that it counts, and how much of it the libraries take.
    "-v": (resource.RLIMIT_AS, mmap.PROT_READ, 800 * _MB),
    "-d": (resource.RLIMIT_DATA, mmap.PROT_WRITE, 400 * _MB),
}
_BLAS_THREAD_BYTES = 84 * _MB
"""A buffer and a stack, in numpy's OpenBLAS and again in scipy's."""
_MOST_BLAS_THREADS = 64


def limits_in_force() -> dict[str, int]:
    """The limits in bytes, by their `ulimit` flag."""
    limits = {flag: resource.getrlimit(limit)[0] for flag, (limit, *_) in _LIMITS.items()}
    return {flag: size for flag, size in limits.items() if size != resource.RLIM_INFINITY}


@functools.cache
def load_blas_within_limits() -> None:
    limits = limits_in_force()
    if not limits:
        return
    chosen = os.environ.get("OPENBLAS_NUM_THREADS", "")
    threads = min(int(chosen if chosen.isdigit() else 0) or _MOST_BLAS_THREADS, os.cpu_count() or 1)
    for flag, size in limits.items():
        _, protection, needed = _LIMITS[flag]
        if "numba" in sys.modules:  # With numpy, it is half of that.
            needed //= 2
        needed += (threads - 1) * _BLAS_THREAD_BYTES
        try:
            mmap.mmap(-1, needed, mmap.MAP_PRIVATE, protection).close()
        except OSError:
            raise StreambanditError(
                f"The memory limit (ulimit {flag} {size // 1024}) leaves less than the "
                f"{needed // _MB} MB that the numerical libraries need to start.",
                f"Raise it, to {(size + needed) // 1024} for example, or remove it.",
            ) from None
    import numpy as np
    from scipy.linalg.blas import dgemm

    # The first large product takes a buffer, which later ones reuse.
    square = np.ones((256, 256))
    dgemm(1.0, square, square @ square)
