// A formula inside a sentence cannot wrap. Give one that is wider than its line a scrolling box.
function boxWideFormulas() {
  for (const span of document.querySelectorAll("article span.math:not(table *)")) {
    const formula = span.querySelector("mjx-math");
    const line = span.closest("p, li, dd, figcaption, div");
    if (formula) span.classList.toggle("wide", formula.offsetWidth > line.clientWidth);
  }
}

// A browser may break the line after a formula, and so begin the next with a comma.
function keepPunctuationWithFormulas() {
  for (const span of document.querySelectorAll("article span.math")) {
    const text = span.nextSibling, marks = text?.data?.match(/^[.,;:?)]+/);
    if (marks) span.append(text.splitText(marks[0].length).previousSibling);
  }
}

addEventListener("load", async () => {
  await window.MathJax?.startup?.promise;
  keepPunctuationWithFormulas();
  const article = document.querySelector("article"); // the search page has none
  if (article) new ResizeObserver(() => requestAnimationFrame(boxWideFormulas)).observe(article);
});

// A browser would show a notebook's JSON in a new tab, where the reader asked for a file.
addEventListener("DOMContentLoaded", () => {
  for (const link of document.querySelectorAll(".dropdown-download-buttons a[href]")) {
    link.download = "";
    link.removeAttribute("target");
  }
});

// On a narrow screen the page's contents open over it, and would stay there after a choice.
addEventListener("click", (event) => event.target.closest?.("dialog a[href^='#']")?.closest("dialog").close());
