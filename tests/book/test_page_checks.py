"""The browser checks must notice the faults that they exist for."""

import browser

FAULTY = """<!doctype html><meta charset="utf-8"><article id="page">
<span class="math">x</span> <mjx-merror>Missing brace</mjx-merror> <p>costs $x^2$</p>
<img src="missing.png"> <video aria-label="an empty film" src="data:video/mp4;base64,AAAA"></video>
<figure class="explorer"><img src="data:," width="9" height="9" alt="a frame">
  <label>rho <input type="range"></label><output>1</output></figure>
<div style="width:500px">wide</div>
<div class="math"><mjx-container><b style="display:block;width:500px">x</b></mjx-container></div>
<div class="cell_input"><pre style="width:20px;overflow:auto">a long line</pre></div>
<script src="https://outside.invalid/script.js"></script><script>undefined_function()</script>
</article>"""


def test_each_kind_of_fault_is_reported(chromium, tmp_path):
    (tmp_path / "faulty.html").write_text(FAULTY, encoding="utf-8")
    with chromium.new_page() as page:
        errors = browser.visit(page, tmp_path / "faulty.html")
        report = "\n".join(browser.faults(page) + errors)
    for fault in (
        "unrendered formula",
        "MathJax error",
        "raw markup",
        "no alt text",
        "no caption",
        "broken image",
        "does not change its picture",
        "no duration",
        "clipped code",
        "scrolls sideways",
        "past the edge",
        "formula wider than a phone",
        "outside request",
        "script error",
    ):
        assert fault in report
