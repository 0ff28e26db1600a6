"""Tells whoever asks that kernels are being compiled. The library itself prints nothing."""

import gc
import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager

NOTICE = "Compiling for this machine, on first use. `streambandit compile` does it all at once."
Step = Callable[[], None]


class Progress:
    """numba's compiler lock guards it."""

    def __init__(self) -> None:
        self.display: Callable[[], AbstractContextManager[Step]] = self.log_once
        """Is entered for each kernel that Python waits for. Its step follows each compilation."""
        self.waits = 0
        self.kernels = 0
        self._step: Step | None = None
        self._has_logged = False

    @contextmanager
    def log_once(self) -> Iterator[Step]:
        if not self._has_logged:
            self._has_logged = True
            logging.getLogger("streambandit").info(NOTICE)
        yield lambda: None

    @contextmanager
    def compiling(self) -> Iterator[None]:
        """Surrounds the compilation of a kernel, and so those of the kernels that it calls."""
        with ExitStack() as stack:
            if self._step is None:
                self.waits += 1
                self._step = stack.enter_context(self.display())
                stack.callback(setattr, self, "_step", None)
                if gc.isenabled():  # The compiler makes millions of objects, and most stay alive.
                    gc.disable()
                    stack.callback(gc.enable)
            yield
            self.kernels += 1
            self._step()


PROGRESS = Progress()
