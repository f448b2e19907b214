"""When a build executes a chapter and when it fails, on a small book with the real settings."""

import os
import re
import shutil
import subprocess
from types import SimpleNamespace

import nbformat
import preview
import pytest
from book_extension import fingerprint, repository
from execution import execute_all
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook
from refresh import METADATA

pytestmark = pytest.mark.slow

STAMP = """import os, uuid, admm_eki_lib
print("stamp", uuid.uuid4().hex, admm_eki_lib.VALUE, os.environ["ADMM_EKI_STATIC"])"""
LIBRARY = """from pathlib import Path
VALUE = "{}-" + Path(__file__).with_name("data.json").read_text()"""


class Book:
    """Two chapters that print a new stamp whenever they run, and a stand-in for the library."""

    def __init__(self, folder):
        self.folder, self.library = folder / "source", folder / "admm_eki_lib"
        self.library.mkdir()
        self.edit_library("__init__.py", LIBRARY.format("code"))
        self.edit_library("data.json", "1")
        preview.stage([], self.folder)
        with (self.folder / "_toc.yml").open("a", encoding="utf-8") as toc:
            toc.write("  - file: book/one\n  - file: book/two\n")
        self.write("one")
        self.write("two")

    def edit_library(self, name, text):
        (self.library / name).write_text(text, encoding="utf-8")

    def write(self, name, text="", code="", **metadata):
        cells = [
            new_markdown_cell(f"# {name}\n\n{text}"),
            new_code_cell(f"{STAMP}  # {name}\n{code}"),
        ]
        notebook = new_notebook(cells=cells, metadata=METADATA | metadata)
        nbformat.write(notebook, self.folder / "book" / f"{name}.ipynb")

    def build(self):
        return preview.build(self.folder, "--warningiserror", "--keep-going")

    def stamps(self):
        result = self.build()
        assert result.returncode == 0 and result.stderr == "", result.stderr
        pages = [self.folder / f"_build/html/book/{name}.html" for name in ("one", "two")]
        return [
            re.search(r"stamp (\w{32}) (\S+) 1", page.read_text(encoding="utf-8")).groups()
            for page in pages
        ]


@pytest.fixture
def book(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    return Book(tmp_path)


def set_origin(folder, remote):
    for command in (["init", "--quiet"], ["remote", "add", "origin", remote]):
        subprocess.run(["git", "-C", folder, *command], check=True)


@pytest.mark.parametrize(
    ("remote", "address"),
    [
        ("https://github.com/owner/name", "https://github.com/owner/name"),
        ("https://user:secret@github.com/owner/a.b.git", "https://github.com/owner/a.b"),
        ("ssh://git@gitlab.com/owner/name.git", "https://gitlab.com/owner/name"),
        ("/home/github.com/owner/name", None),
        ("https://example.invalid/owner/name", None),
    ],
)
def test_the_address_comes_from_the_clone_and_holds_no_password(tmp_path, remote, address):
    set_origin(tmp_path, remote)
    assert repository(tmp_path) == address


@pytest.mark.slow
def test_only_what_changed_is_executed_and_nothing_is_stale(book, monkeypatch):
    monkeypatch.setenv("GITHUB_ACTIONS", "true")
    one, two = book.stamps()
    assert one[1] == two[1] == "code-1"
    page = book.folder / "_build/html/book/one.html"
    assert not re.search("mybinder|btn-source", page.read_text(encoding="utf-8"))

    set_origin(book.folder, "git@github.com:owner/name.git")
    book.write("one", code="edited = True")
    book.write("two", text="New prose alone needs no kernel.")
    new_one, new_two = book.stamps()
    assert new_one != one and new_two == two
    assert "https://owner.github.io/name/book/one.html" in page.read_text(encoding="utf-8")
    for link in ("github.com/owner/name/blob/main", "gh/owner/name/main?urlpath=lab/tree"):
        assert f"{link}/book/one.ipynb" in page.read_text(encoding="utf-8")

    book.edit_library("data.json", "2")
    assert [value for _, value in book.stamps()] == ["code-2", "code-2"]


def test_a_change_to_the_librarys_code_makes_the_cache_stale_too(book, monkeypatch):
    spec = SimpleNamespace(origin=book.library / "__init__.py")
    monkeypatch.setattr("book_extension.find_spec", lambda _: spec)
    before = fingerprint()
    assert fingerprint() == before
    book.edit_library("__init__.py", LIBRARY.format("new-code"))
    assert fingerprint() != before


@pytest.mark.slow
def test_warnings_fail_the_second_build_too(book):
    book.write("one", text="{ref}`no-such-label`\n\n```{no-such-directive}\n```")
    book.write("two", code="import warnings; warnings.warn('a warning from a cell')")
    for _ in range(2):
        result = book.build()
        assert result.returncode != 0
        for cause in ("no-such-label", "no-such-directive", "stderr was found"):
            assert cause in result.stderr


@pytest.mark.slow
def test_every_failing_chapter_is_reported_and_fails_the_build(book):
    book.write("one", code="1 / 0")
    book.write("two", code="import time; time.sleep(600)", mystnb={"execution_timeout": 3})
    result = book.build()
    assert result.returncode != 0
    for cause in ("ZeroDivisionError", "CellTimeoutError", "book/one, book/two"):
        assert cause in result.stderr


@pytest.mark.slow
def test_chapters_run_side_by_side_but_one_that_reads_a_clock_runs_alone(tmp_path, monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 1, 2}, raising=False)
    start = f"import os, pathlib, time\nfolder = pathlib.Path({str(tmp_path)!r})\n"
    meet = """assert os.environ["OPENBLAS_NUM_THREADS"] == "1"
(folder / "{0} began").touch()
while not (folder / "{1} began").exists():
    time.sleep(0.05)
time.sleep(1)
(folder / "{0} ended").touch()"""
    codes = {
        "timed": "time.perf_counter(); assert len(list(folder.glob('* ended'))) == 2",
        "a": meet.format("a", "b"),
        "b": meet.format("b", "a"),
    }
    notebooks = {
        name: new_notebook(cells=[new_code_cell(start + code)], metadata=METADATA)
        for name, code in codes.items()
    }
    outcomes = dict(execute_all(notebooks, timeout=120))
    assert outcomes.keys() == codes.keys()
    assert [error for error in outcomes.values() if isinstance(error, Exception)] == []


@pytest.mark.skipif(shutil.which("make") is None, reason="needs make")
def test_make_builds_again_for_a_source_but_not_for_a_cache(tmp_path):
    def add(*names, age=0):
        for path in map(tmp_path.joinpath, names):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch()
            os.utime(path, (1e9 - age, 1e9 - age))

    def stale():
        command = ["make", "-f", preview.ROOT / "Makefile", "--dry-run", "_build/built"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        return "make book" in done.stdout

    add("_config.yml", "_toc.yml", "requirements.txt", "pyproject.toml", age=30)
    add(".venv/installed", age=20)
    add("_build/built", age=10)
    add("book/.ruff_cache/1", "book/.ipynb_checkpoints/1", "tools/__pycache__/1")
    assert not stale()
    add("book/new.md")
    assert stale()
