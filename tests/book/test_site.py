"""The built site, opened from its folder as a reader without a network would open it."""

import os
import re
import threading
import zipfile
from functools import cache, partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from importlib import import_module
from pathlib import Path
from urllib.parse import unquote, urlsplit

import browser
import nbformat
import portable
import pytest
from book_extension import MOVED
from bs4 import BeautifulSoup
from playwright.sync_api import expect

pytestmark = pytest.mark.site

ROOT = Path(__file__).resolve().parents[2]
SITE = Path(os.environ.get("ADMM_EKI_SITE", ROOT / "_build" / "html")).resolve()
SOURCES = sorted(
    path.relative_to(ROOT)
    for path in (ROOT / "book").rglob("*")
    if path.suffix in (".md", ".ipynb") and ".ipynb_checkpoints" not in path.parts
)
PAGES = [source.with_suffix(".html").as_posix() for source in SOURCES]
CHAPTERS = [page for page in PAGES if Path(page).name[0].isdigit()]
EVERY_PAGE = [*PAGES, "genindex.html", "search.html"]


@cache
def read(path):
    assert path.is_file(), f"{path} is missing: run `make book`"
    return BeautifulSoup(path.read_text(encoding="utf-8"), "html.parser")


@cache
def anchors(path):
    return {node["id"] for node in read(path).find_all(id=True)}


def local_files(page, selector, attribute):
    """Yield the file and the anchor of each address on the page that stays in the site."""
    for node in read(SITE / page).select(selector):
        address = urlsplit(node[attribute])
        if not address.scheme and not address.netloc:
            path = (SITE / page).parent / unquote(address.path) if address.path else SITE / page
            yield path.resolve(), unquote(address.fragment)


def count(selector):
    return sum(len(read(SITE / page).select(selector)) for page in PAGES)


@pytest.fixture(scope="module")
def tab(chromium):
    """One tab for all the pages, as a reader has. A new one for each costs a third more."""
    with chromium.new_page() as page:
        yield page


@pytest.mark.parametrize("name", EVERY_PAGE)
def test_page_works_in_a_browser(tab, name):
    tab.set_viewport_size(browser.LAPTOP)
    errors = browser.visit(tab, SITE / name)
    assert browser.faults(tab) + errors == []


@pytest.mark.parametrize(("old", "new"), MOVED.items())
def test_an_old_address_leads_to_its_chapter(chromium, old, new):
    with chromium.new_page() as page:
        page.route(f"**/{new}.html", lambda route: route.fulfill(body=""))  # which is slow to load
        page.goto((SITE / "book" / f"{old}.html").as_uri() + "#exercises", wait_until="commit")
        page.wait_for_url(f"**/{new}.html#exercises", wait_until="commit")
    assert "exercises" in anchors(SITE / "book" / f"{new}.html")


@pytest.mark.parametrize("page", EVERY_PAGE)
def test_internal_links_and_anchors_resolve(page):
    links = set(local_files(page, "a[href]", "href"))
    assert links
    for path, anchor in links:
        assert path.is_file() and path.is_relative_to(SITE), path
        assert not anchor or anchor in anchors(path), f"{path.name}#{anchor}"


@pytest.mark.parametrize("page", PAGES)
def test_page_is_under_ten_megabytes_with_all_it_loads(page):
    loaded = [
        *local_files(page, "[src]", "src"),
        *local_files(page, "link[as], link[rel=stylesheet]", "href"),
    ]
    assert sum(path.stat().st_size for path in {SITE / page, *dict(loaded)}) < 10e6


@cache
def prose_of(path):
    cells = nbformat.read(path, 4).cells
    return "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")


@cache
def places_in(path):
    cells = {f"cell-id={cell.id}" for cell in nbformat.read(path, 4).cells}
    return cells | set(re.findall(r'<a id="([^"]+)">', prose_of(path)))


@pytest.mark.parametrize("page", CHAPTERS)
def test_chapter_offers_a_portable_copy_with_all_its_code(page):
    ((download, _),) = local_files(page, "a.btn-download-source-button", "href")
    copied, stored = (
        [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
        for path in (download, (ROOT / page).with_suffix(".ipynb"))
    )
    for copy, cell in zip(copied, stored, strict=True):
        assert copy.source.endswith(cell.source) and copy.execution_count
    folds = re.findall(r"<summary>.*", prose_of(download))
    folds += [cell.source for cell in copied if cell.metadata.jupyter.get("source_hidden")]
    solutions = set(re.findall(r"Solution to Exercise ([\d.]+)", "\n".join(folds)))
    assert len(solutions) == len(read(SITE / page).select("div.solution"))


@pytest.mark.parametrize("page", PAGES)
def test_copy_is_plain_markdown_whose_links_resolve(page):
    path = (SITE / portable.FOLDER / page).with_suffix(".ipynb")
    prose = re.sub(r"(?ms)^[> ]*```\w*$.*?```|\$[^$\n]+\$", "", prose_of(path))
    assert not re.search(r"\{[\w:-]+\}`|```\{", prose)
    for address in map(urlsplit, re.findall(r"\]\((\S*?)\)", prose)):
        if not address.scheme:
            other = path.parent / address.path if address.path else path
            assert other.is_file(), address
            assert not address.fragment or address.fragment in places_in(other), address


@pytest.fixture
def served():
    """The site's address on a loopback port. From a folder, Chromium shows a notebook as text."""
    handler = partial(SimpleHTTPRequestHandler, directory=SITE)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_the_download_menu_gives_a_notebook_and_the_archive(chromium, served):
    with chromium.new_page(viewport=browser.LAPTOP) as page:
        browser.watch(page)
        page.goto(f"{served}/book/index.html")
        names = []
        for label in (".ipynb", ".zip"):
            page.locator(".dropdown-download-buttons > button").hover()
            with page.expect_download() as download:
                page.locator(".dropdown-download-buttons").get_by_text(label).click()
            names.append(download.value.suggested_filename)
        assert names == ["index.ipynb", portable.ARCHIVE]
        assert len(zipfile.ZipFile(download.value.path()).namelist()) == len(PAGES)


def test_the_arm_can_be_turned_and_scrubbed(chromium):
    with chromium.new_page(viewport=browser.LAPTOP) as page:
        errors = browser.visit(page, SITE / "book/09_ur5e_cell.html")
        view = page.locator(".view3d").first
        canvas = view.locator("canvas")
        before = canvas.screenshot()
        canvas.drag_to(canvas, target_position={"x": 100, "y": 200})
        assert canvas.screenshot() != before
        view.get_by_role("slider").press("End")
        expect(view.locator("output")).to_contain_text("reached 5 of 5")
        assert errors == []


def test_the_landing_page_leads_to_every_chapter():
    linked = {
        path for path, _ in local_files("book/index.html", "article p a, article td a", "href")
    }
    assert {SITE / page for page in [*CHAPTERS, "book/which_method.html"]} - linked == set()


@pytest.mark.parametrize("page", CHAPTERS)
def test_every_exercise_has_a_folded_solution(page):
    soup = read(SITE / page)
    exercises = [node["id"] for node in soup.select("div.exercise")]
    titles = soup.select("div.solution.dropdown > .admonition-title a")
    assert exercises
    assert [urlsplit(link["href"]).fragment for link in titles] == exercises


def test_solutions_start_folded_and_open_on_a_click(chromium):
    with chromium.new_page() as page:
        browser.visit(page, SITE / CHAPTERS[-1])
        solution = page.locator("div.solution").first
        folded = solution.bounding_box()["height"]
        solution.locator("button.toggle-button").click()
        page.wait_for_timeout(1000)
        assert solution.bounding_box()["height"] > folded + 20


def test_punctuation_stays_on_the_line_of_its_formula(tab):
    browser.visit(tab, SITE / "book/14_stage_constraints.html")
    expect(tab.locator("span.math", has_text=re.compile(",$")).first).to_have_css(
        "white-space", "nowrap"
    )
    after = tab.locator("span.math").evaluate_all("all => all.map(s => s.nextSibling?.data ?? '')")
    assert [text for text in after if text.startswith((",", "."))] == []


def test_there_is_enough_to_touch_watch_and_solve():
    assert count(".explorer input[type=range]") >= 8
    assert count("video") >= 4
    assert count("div.exercise") >= 30
    assert count("script[type*=widget]") == 0


def test_api_page_lists_every_public_name():
    listed = {node["id"] for node in read(SITE / "book/reference/api.html").select("dt[id]")}
    library = import_module("admm_eki_lib")
    public = {f"admm_eki_lib.{name}" for name in library.__all__}
    for part in ("solvers", "systems", "ipopt", "physics", "arm", "bench", "viz"):
        names = set(import_module(f"admm_eki_lib.{part}").__all__) - set(library.__all__)
        public |= {f"admm_eki_lib.{part}.{name}" for name in names}
    assert public - listed == set()


def test_front_door_leads_to_the_landing_page(chromium):
    with chromium.new_page() as page:
        page.goto((SITE / "index.html").as_uri())
        page.wait_for_url("**/book/index.html")
        assert page.locator("article video").count() >= 1


@pytest.mark.parametrize("size", [browser.PHONE, browser.TABLET], ids=["phone", "tablet"])
def test_both_menus_open_and_lead_somewhere(chromium, size):
    with chromium.new_page(viewport=size, has_touch=True) as page:
        errors = browser.visit(page, SITE / CHAPTERS[-1])
        page.locator(".secondary-toggle:visible").tap()
        page.locator("dialog[open]").get_by_role("link", name="Exercises").tap()
        expect(page.locator("dialog[open]")).to_have_count(0)
        expect(page.locator("#exercises > h2")).to_be_in_viewport()
        page.locator(".primary-toggle:visible").tap()
        page.locator("dialog[open]").get_by_role("link", name="Which method").tap()
        page.wait_for_url("**/which_method.html")
        assert errors == []


@pytest.mark.parametrize("size", [browser.PHONE, browser.LAPTOP], ids=["phone", "laptop"])
def test_the_one_search_button_finds_a_chapter(chromium, size):
    with chromium.new_page(viewport=size) as page:
        browser.visit(page, SITE / "book/which_method.html")
        page.locator(".search-button__button:visible").click()  # which fails if there are two
        page.keyboard.type("Woodbury")
        page.keyboard.press("Enter")
        page.wait_for_url("**/search.html?q=Woodbury")
        page.locator("#search-results a[href*='_eki']").first.click()
        page.wait_for_url("**/book/*_eki.html*", wait_until="commit")
        expect(page.locator("article")).to_contain_text("Woodbury")


def test_first_screen_holds_the_video_the_aims_and_the_paper(chromium):
    with chromium.new_page(viewport=browser.LAPTOP) as page:
        browser.visit(page, SITE / "book/index.html")
        assert "Show the code" not in page.locator("article").inner_text()
        for part in ("video", "a[href*='arxiv.org/abs/2510.00559']", "li:has-text('your own')"):
            expect(page.locator(f"article {part}").first).to_be_in_viewport(ratio=1)
    ((icon, _),) = local_files("book/index.html", "link[rel~=icon]", "href")
    assert icon.is_file()
