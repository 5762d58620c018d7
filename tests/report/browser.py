"""Open a page in headless Chromium, and ask it what it shows."""

import html
import json
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

#: On Ubuntu 24.04, only Chrome has a sandbox that an ordinary user can start.
_BROWSERS = ("google-chrome", "chromium", "chromium-browser")
_FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--window-size=1280,900",
    *(["--no-sandbox"] if os.geteuid() == 0 else []),
]
_PROBE = """<script>
addEventListener("load", () => {
  const all = (selector) => [...document.querySelectorAll(selector)];
  all("details").forEach((part) => { part.open = true; });
  const seen = {
    text: document.body.innerText,
    summary: document.getElementById("summary").innerText,
    headings: all("h2, section > h3, .part > summary, .part > h3").map((heading) => heading.innerText),
    image_widths: all("img").map((image) => image.naturalWidth),
    links: all("a").map((link) => link.getAttribute("href")),
    tags: [...new Set(all("body *").map((element) => element.localName))],
    loose_anchors: all("a[href^='#']").filter((a) => !document.getElementById(a.hash.slice(1))).length,
    outside: all("[src], link[href]").filter((e) => !(e.src || e.href).startsWith("data:")).length,
    too_wide: document.documentElement.scrollWidth > innerWidth,
    answer: (() => { QUESTION })(),
  };
  document.body.innerHTML = "<pre id=seen></pre>";
  document.getElementById("seen").textContent = JSON.stringify(seen);
});
</script>"""


def look_at(page: Path, question: str = "") -> dict:
    """What a copy of the page shows, alone and unfolded. ``question`` is the body of a JavaScript function."""
    browser = next(filter(None, map(shutil.which, _BROWSERS)), None)
    if browser is None:
        pytest.skip("needs Chromium or Chrome on the PATH")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        copy = Path(folder, "page.html")
        copy.write_bytes(page.read_bytes() + _PROBE.replace("QUESTION", question).encode())
        command = [browser, *_FLAGS, f"--user-data-dir={folder}/profile", "--dump-dom", copy.as_uri()]
        shown = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=300).stdout
    seen = json.loads(html.unescape(re.search(r'<pre id="seen">(.*?)</pre>', shown, re.DOTALL)[1]))
    assert (seen["outside"], seen["loose_anchors"], seen["too_wide"]) == (0, 0, False)
    return seen
