"""Open built pages in the system's Chromium, and list what is wrong with them."""

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import Browser, Page, expect, sync_playwright

INSTALL = "Chromium is missing: sudo apt-get install chromium, or set CHROMIUM to its path"
FLAGS = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]
PHONE = {"width": 390, "height": 844}
TABLET = {"width": 820, "height": 1180}
LAPTOP = {"width": 1280, "height": 800}

_FORMULAS = r"""() => {
  const found = [], short = (node) => node.textContent.trim().slice(0, 80);
  for (const node of document.querySelectorAll("article .math"))
    if (!node.querySelector("mjx-container")) found.push("unrendered formula: " + short(node));
  for (const node of document.querySelectorAll("mjx-merror, mjx-assistive-mml [mathcolor=red]"))
    found.push("MathJax error: " + short(node));
  const content = document.querySelector("article") ?? document.body;
  const walker = document.createTreeWalker(content, NodeFilter.SHOW_TEXT);
  while (walker.nextNode()) {
    const node = walker.currentNode;
    if (node.parentElement.closest("pre, code, script, style, mjx-container, .sig")) continue;
    if (/\$|\\[a-zA-Z(\[]|\{(eq|ref|numref|cite:[pt]|prf:\w+)\}/.test(node.textContent))
      found.push("raw markup: " + short(node));
  }
  return found;
}"""

_FIGURES = """() => {
  const found = [];
  for (const node of document.querySelectorAll("article img, article video")) {
    const figure = node.closest("figure");
    const name = node.closest("[id]").id + " " + node.tagName.toLowerCase();
    const text = node.getAttribute("alt") || node.getAttribute("aria-label") || "";
    if (!/\\w+ \\w+/.test(text)) found.push("no alt text: " + name);
    if (!figure?.querySelector("figcaption")?.textContent.trim()) found.push("no caption: " + name);
    if (node.tagName == "IMG" && !node.naturalWidth) found.push("broken image: " + name);
  }
  return found;
}"""

_VIDEOS = """async () => {
  const found = [];
  for (const video of document.querySelectorAll("article video")) {
    await new Promise((done) => {
      video.addEventListener("loadedmetadata", done);
      video.addEventListener("error", done, true);
      video.preload = "metadata";
      video.load();
    });
    if (!(video.duration > 0 && video.duration < Infinity && video.videoWidth))
      found.push("no duration: " + video.getAttribute("aria-label"));
  }
  return found;
}"""

_CLIPPED = """() => [...document.querySelectorAll("article .cell_input pre")]
  .filter((node) => !node.closest(".tag_hide-input, .tag_hide-cell"))
  .filter((node) => node.scrollWidth > node.clientWidth + 1)
  .map((node) => node.textContent.split("\\n").reduce((a, b) => (b.length > a.length ? b : a)))
  .map((line) => `clipped code, ${line.length} characters: ${line.trim()}`)"""

_OVERFLOW = """() => {
  const edge = document.documentElement.clientWidth + 1, found = [];
  if (document.documentElement.scrollWidth > edge) found.push("the page scrolls sideways");
  const scrolls = (node) => node.tagName != "ARTICLE" &&
    (getComputedStyle(node).overflowX == "auto" || scrolls(node.parentElement));
  for (const node of document.querySelectorAll("article *:not(mjx-container *)"))
    if (node.getBoundingClientRect().right > edge && !scrolls(node.parentElement)
        && node.checkVisibility({visibilityProperty: true}))
      found.push(`past the edge: ${node.tagName} ${node.textContent.trim().slice(0, 60)}`);
  return found.slice(0, 5);
}"""

_WIDE_FORMULAS = """() => [...document.querySelectorAll("article .math mjx-container:not(table *)")]
  .filter((node) => Math.max(node.scrollWidth, node.firstChild.offsetWidth)
    > node.closest("p, li, div").clientWidth + 4)
  .map((node) => {
    const formula = window.MathJax?.startup.document.getMathItemsWithin(node.parentElement)[0];
    return "formula wider than a phone: " + formula?.math.trim().slice(0, 80);
  })"""


def chromium() -> str | None:
    """Return the path of the system's Chromium or Chrome, if there is one."""
    names = [os.environ.get("CHROMIUM"), "chromium", "chromium-browser", "google-chrome"]
    return next(filter(None, (shutil.which(name) for name in names if name)), None)


@contextmanager
def launch() -> Iterator[Browser]:
    """Run a headless Chromium."""
    if chromium() is None:
        raise FileNotFoundError(INSTALL)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium(), args=FLAGS)


def watch(page: Page) -> list[str]:
    """Cut the page off from other machines. Return a list that collects its errors and attempts."""
    errors: list[str] = []

    def refuse(route):
        errors.append(f"outside request: {route.request.url}")
        route.abort()

    page.set_default_timeout(120_000)
    expect.set_options(timeout=120_000)
    page.route(re.compile(r"^https?://(?!127\.0\.0\.1:)"), refuse)
    page.on("pageerror", lambda error: errors.append(f"script error: {error}"))
    page.on("console", lambda m: m.type == "error" and errors.append(f"{m.text} {m.location}"))
    return errors


def visit(page: Page, path: Path) -> list[str]:
    """Load a file and its maths, and return the list of ``watch``."""
    errors = watch(page)
    page.goto(path.resolve().as_uri())
    page.evaluate("async () => { await window.MathJax?.startup?.promise; }")
    page.evaluate("async () => { await document.fonts.ready; }")
    return errors


def unfold(page: Page, *, code: bool = True) -> None:
    """Open the folded solutions and, if ``code``, the folded cells."""
    page.evaluate(
        "name => document.querySelectorAll('.' + name).forEach(n => n.classList.remove(name))",
        "toggle-hidden",
    )
    if code:
        page.evaluate("document.querySelectorAll('article details').forEach(d => d.open = true)")


def formula_faults(page: Page) -> list[str]:
    """List formulas that MathJax skipped or refused, and markup that reached the reader."""
    return page.evaluate(_FORMULAS)


def figure_faults(page: Page) -> list[str]:
    """List pictures and videos that are broken, or lack a caption or alt text."""
    return page.evaluate(_FIGURES)


def slider_faults(page: Page) -> list[str]:
    """Move every slider to its first two stops and its last, and list those that do not respond."""
    faults = []
    for explorer in page.locator(".explorer").all():
        slider, picture = explorer.get_by_role("slider"), explorer.locator("img:visible")
        name = explorer.locator("label").inner_text().strip()
        if not name:
            faults.append("a slider has no label")
        pictures, readings = set(), set()
        for key in ("Home", "ArrowRight", "End"):
            slider.press(key)
            pictures.add(picture.get_attribute("src"))
            readings.add(explorer.locator("output").inner_text())
        if len(pictures) < 2 or len(readings) < 2:
            faults.append(f"the slider does not change its picture and its reading: {name}")
    return faults


def video_faults(page: Page) -> list[str]:
    """List videos that the browser cannot play."""
    return page.evaluate(_VIDEOS)


def code_faults(page: Page) -> list[str]:
    """List the longest line of each unfolded code cell that must be scrolled to be read."""
    return page.evaluate(_CLIPPED)


def phone_faults(page: Page) -> list[str]:
    """Narrow the window to a phone's. List what sticks out, and formulas that must be scrolled."""
    page.add_style_tag(content="* { transition: none !important; }")  # or sidebars slide slowly
    page.set_viewport_size(PHONE)
    unfold(page)
    page.evaluate("() => new Promise((go) => requestAnimationFrame(() => setTimeout(go)))")
    return page.evaluate(_WIDE_FORMULAS) + page.evaluate(_OVERFLOW)


def faults(page: Page) -> list[str]:
    """Run every check above on an open page, which is left at a phone's width."""
    unfold(page)
    page.set_viewport_size(LAPTOP)
    checks = formula_faults, figure_faults, slider_faults, video_faults, code_faults, phone_faults
    return [fault for check in checks for fault in check(page)]
