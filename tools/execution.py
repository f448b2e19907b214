"""Execute notebooks, each in an empty folder: one of them, or many side by side."""

import os
import re
import tempfile
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed

import zmq
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from nbformat import NotebookNode
from traitlets.config import Config

FAILURES = CellExecutionError, CellTimeoutError, DeadKernelError
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
MOST_AT_ONCE = 4

_CLOCK = re.compile(r"perf_counter|timeit")


def execute(notebook: NotebookNode, timeout: int = 600) -> float:
    """Fill in a notebook's outputs, and return the seconds taken."""
    config = Config()
    if zmq.has("curve"):  # without encryption, every kernel warns as it starts
        config.KernelManager.transport_encryption = "auto"
    timeout = notebook.metadata.get("mystnb", {}).get("execution_timeout", timeout)
    client = NotebookClient(notebook, timeout=timeout, record_timing=False, config=config)
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as empty:
        client.execute(cwd=empty, env=os.environ | ONE_THREAD)
    return time.perf_counter() - began


def measures_time(notebook: NotebookNode) -> bool:
    """Say whether any code cell reads the wall clock, to set one method beside another."""
    return any(_CLOCK.search(cell.source) for cell in notebook.cells if cell.cell_type == "code")


def execute_all(
    notebooks: Mapping[str, NotebookNode], timeout: int
) -> Iterator[tuple[str, float | Exception]]:
    """Yield each notebook's name as it ends, with its seconds or with what stopped it.

    They run one to a core. Those that measure time come last, and have the machine to themselves.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    for alone, workers in ((False, min(cores or 1, MOST_AT_ONCE)), (True, 1)):
        names = [name for name, notebook in notebooks.items() if measures_time(notebook) == alone]
        names.reverse()  # the later chapters are the long ones, and none should be left to the end
        pool = ThreadPoolExecutor(workers)
        try:
            runs = {pool.submit(execute, notebooks[name], timeout): name for name in names}
            for run in as_completed(runs):
                try:
                    yield runs[run], run.result()
                except FAILURES as error:
                    yield runs[run], error
        finally:
            pool.shutdown(cancel_futures=True)  # after Ctrl-C, start no more
