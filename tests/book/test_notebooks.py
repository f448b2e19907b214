"""The notebooks as they are kept in git, and as a reader who downloads one runs it."""

import ast
import re
import shutil
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output
from refresh import METADATA

BOOK = Path(__file__).resolve().parents[2] / "book"
NOTEBOOKS = sorted(path.name for path in BOOK.glob("*.ipynb"))
CHAPTERS = [name for name in NOTEBOOKS if name[0].isdigit()]
PROJECT = tomllib.loads((BOOK.parent / "pyproject.toml").read_text(encoding="utf-8"))["project"]
COMPARED = "nbval-check-output"
FOLDED = {"hide-input", "hide-cell", "remove-input", "remove-cell"}
# What the library imports only when these are used.
LATE_IMPORTS = {
    r"admm_eki_lib\.ipopt|import ipopt": "casadi",
    r"bench(\.| import (\([^)]*|.*))\btune\b": "optuna",
}


def code_cells(name):
    return [cell for cell in nbformat.read(BOOK / name, 4).cells if cell.cell_type == "code"]


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_only_text_is_stored(name):
    advice = f"run tools/refresh.py book/{name}"
    assert "widgets" not in nbformat.read(BOOK / name, 4).metadata, advice
    stored = (BOOK / name).read_text(encoding="utf-8")
    assert not re.search(r'"(image|video)/\w+":|data:(image|video)/', stored), advice
    for cell in code_cells(name):
        checked = COMPARED in cell.metadata.get("tags", [])
        assert bool(cell.outputs) == checked, f"{advice}\n{cell.source}"


@pytest.mark.parametrize("name", CHAPTERS)
def test_every_section_with_code_has_a_result_that_nbval_compares(name):
    title, compared = None, {}
    for cell in nbformat.read(BOOK / name, 4).cells:
        if cell.cell_type == "markdown":
            title = [title, *re.findall(r"^## (.*)", cell.source, re.MULTILINE)][-1]
        elif title:
            compared[title] = compared.get(title) or COMPARED in cell.metadata.get("tags", [])
    assert compared and [title for title in compared if not compared[title]] == []
    assert any("assert" in cell.source for cell in code_cells(name))


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_only_public_modules_are_used(name):
    for cell in code_cells(name):
        assert not re.search(r"admm_eki_lib[\w.]*(\.| import )_[a-z]", cell.source), cell.source


@pytest.mark.parametrize("name", CHAPTERS)
def test_chapter_ends_with_a_summary_and_its_sources(name):
    cells = nbformat.read(BOOK / name, 4).cells
    prose = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    assert re.findall(r"^## (.*)", prose, re.MULTILINE)[-2:] == ["Summary", "Further reading"]
    assert "{cite:" in prose.split("## Further reading")[-1]


def visible_checks(cells):
    """Return the lines of checks that a reader sees, outside solutions and cells tagged lesson."""
    found, in_solution = [], False
    for cell in cells:
        if cell.cell_type == "markdown":
            for edge in re.findall(r"\{solution-(start|end)\}", cell.source):
                in_solution = edge == "start"
        elif not in_solution and not {*FOLDED, "lesson"} & set(cell.metadata.get("tags", [])):
            found += re.findall(r"^\s*(?:assert\b|np\.testing\.).*", cell.source, re.MULTILINE)
    return found


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_checks_are_folded_away_unless_they_are_the_lesson(name):
    assert visible_checks(nbformat.read(BOOK / name, 4).cells) == []


def test_a_visible_check_is_noticed():
    cells = [
        new_markdown_cell("```{solution-start} ex\n```"),
        new_code_cell("assert solved"),
        new_markdown_cell("```{solution-end}\n```"),
        new_code_cell("assert taught", metadata={"tags": ["lesson"]}),
        new_code_cell("x = 1\nassert seen"),
    ]
    assert visible_checks(cells) == ["assert seen"]


def installed_by(*extras):
    """Return the packages that pyproject.toml names for the library with these extras."""
    names = set()
    wanted = [line for extra in extras for line in PROJECT["optional-dependencies"][extra]]
    for line in PROJECT["dependencies"] + wanted:
        name, more = re.match(r"([\w-]+)(?:\[(.*)\])?", line).groups()
        names |= installed_by(*more.split(",")) if name == PROJECT["name"] else {name}
    return names


@pytest.fixture(scope="module")
def providers():
    return packages_distributions()


def lacking(cells, providers):
    """Return what a notebook imports, less what `pip install .` and its opening words install."""
    first = next(i for i, cell in enumerate(cells) if cell.cell_type == "code")
    opening = " ".join(" ".join(cell.source for cell in cells[:first]).split())
    extras = ",".join(re.findall(r'pip install (?:-e )?"\.\[([\w,]+)\]"', opening))
    have = installed_by(*filter(None, extras.split(",")))
    code = "\n".join(cell.source for cell in cells if cell.cell_type == "code")
    modules = {module for use, module in LATE_IMPORTS.items() if re.search(use, code)}
    for node in ast.walk(ast.parse(re.sub(r"(?m)^[%!].*", "", code))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            names = (
                [node.module] if isinstance(node, ast.ImportFrom) else [a.name for a in node.names]
            )
            modules |= {name.split(".")[0] for name in names}
    modules -= {
        *sys.stdlib_module_names,
        "admm_eki_lib",
        "IPython",
        "psutil",
    }  # every kernel has both
    return {
        module
        for module in modules
        if not have & {name.lower().replace("_", "-") for name in providers.get(module, [])}
    }


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_runs_with_the_library_alone_or_says_first_what_to_install(name, providers):
    assert lacking(nbformat.read(BOOK / name, 4).cells, providers) == set()


@pytest.mark.parametrize(
    ("opening", "missing"),
    [
        ("", {"casadi", "optuna"}),
        ('pip install ".[ipopt]"', {"optuna"}),
        ('pip install ".[book]"', set()),
    ],
)
def test_a_missing_package_is_noticed(opening, missing, providers):
    code = "from admm_eki_lib.bench import measure, tune\nfrom admm_eki_lib.ipopt import solve"
    assert lacking([new_markdown_cell(opening), new_code_cell(code)], providers) == missing


@pytest.mark.slow
def test_nbval_notices_a_changed_result_a_deprecation_a_locale_and_litter(tmp_path):
    shutil.copy(BOOK / "conftest.py", tmp_path)
    stored = [new_output("stream", text="41\n")]
    cells = [
        new_code_cell("sound = True"),
        new_code_cell(
            "print(42)", outputs=stored, execution_count=1, metadata={"tags": [COMPARED]}
        ),
        new_code_cell("import warnings; warnings.warn('it is old', DeprecationWarning)"),
        new_code_cell("open('litter', 'w').write('ρ')"),
    ]
    nbformat.write(new_notebook(cells=cells, metadata=METADATA), tmp_path / "one.ipynb")
    command = [sys.executable, "-m", "pytest", "--nbval-lax", "--color=no"]
    said = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8").stdout
    for words in ("1 passed", "outputs differ", "DeprecationWarning", "left files behind"):
        assert words in said
    assert "UnicodeEncodeError" in said or sys.platform != "linux"
