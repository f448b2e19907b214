"""Have nbval run each chapter as strictly as any reader might, and compare only plain text."""

import os
import tempfile

import pytest

ASCII_LOCALE = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
PROLOGUE = """
import locale, os, sys, warnings
assert sys.platform != "linux" or "utf" not in locale.getpreferredencoding().lower()
warnings.simplefilter("error", DeprecationWarning)
warnings.simplefilter("error", FutureWarning)
os.chdir({folder!r})
"""
# The build draws every picture. Here they would be thrown away, so plots are not turned into
# pixels, and a video ends after one frame.
TEXT_ONLY = """
from itertools import islice
from admm_eki_lib.viz import _contacts, _render, _replay, _video

for module in (_contacts, _render, _replay):
    module.encode = lambda frames, fps, poster: _video.encode(islice(frames, 1), fps, 0)
get_ipython().display_formatter.formatters["image/png"].enabled = False
"""


def pytest_collectstart(collector):
    """Start the kernel in an ASCII locale and an empty folder, with deprecations as errors."""
    if not hasattr(collector, "skip_compare"):
        return
    collector.skip_compare += ("text/html", "text/markdown", "text/latex", "stderr")
    start, stop = collector.setup, collector.teardown

    def setup():
        collector.folder = tempfile.TemporaryDirectory()
        with pytest.MonkeyPatch.context() as patch:
            for name, value in ASCII_LOCALE.items():
                patch.setenv(name, value)
            start()
        code = PROLOGUE.format(folder=collector.folder.name) + TEXT_ONLY
        apart = f"exec({code!r}, {{}})"  # so that it leaves the chapter no names
        reply = collector.kernel.kc.execute_interactive(apart, silent=True)["content"]
        assert reply["status"] == "ok", reply

    def teardown():
        stop()
        with collector.folder as folder:
            assert os.listdir(folder) == [], f"{collector.name} left files behind"

    collector.setup, collector.teardown = setup, teardown
