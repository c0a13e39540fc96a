"""Other processes that take work off a command, and never outlive it."""

import gc
import os
import signal
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from multiprocessing import get_context, parent_process
from threading import Thread

NO_PROCESS = (OSError, NotImplementedError, BrokenExecutor)
"""What is raised where none can be started, or when one was killed."""


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def process_pool(processes: int, start_method: str) -> ProcessPoolExecutor:
    """Only a process without threads or database connections may use `fork`."""
    return ProcessPoolExecutor(processes, get_context(start_method), _follow_parent)


def _follow_parent() -> None:
    """It alone answers an interrupt, and if it is killed nobody else will end this process."""

    def end_with_it() -> None:
        if parent := parent_process():
            parent.join()
            os._exit(1)

    gc.set_threshold(50_000)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    Thread(target=end_with_it, daemon=True).start()
