"""Draw the README's picture: the report on an observation, as a browser shows it.

    python docs/report_picture.py [INPUT]

INPUT is ObsID 29128 among the reference observations by default. It needs the test extra and Chromium.
"""

import io
import sys
import tempfile
from pathlib import Path

from PIL import Image
from selenium.webdriver.support.wait import WebDriverWait

import xsifter

ROOT = Path(__file__).resolve().parents[1]
# Leaves the field and the first card, with no gap between them.
STYLE = """
nav, footer, #background, #sources, #settings, #transients > :not(.card), .card ~ .card { display: none; }
.viewer { height: 620px; }
main { padding-block: 1px 6px; }
"""


def main() -> None:
    sys.path.insert(0, str(ROOT))
    from tests.output.tools import chromium

    input = sys.argv[1] if len(sys.argv) > 1 else ROOT.parent / "shared" / "data" / "real" / "29128"
    with tempfile.TemporaryDirectory() as folder, chromium(1300, 1500) as browser:
        report = xsifter.detect(input).write(folder) / "report.html"
        report.write_text(report.read_text("utf-8").replace("</style>", f"{STYLE}</style>"), "utf-8")
        browser.get(report.as_uri())
        canvas = browser.find_element("css selector", "canvas")
        whole = WebDriverWait(browser, 30).until(lambda _: canvas.get_attribute("data-view"))
        browser.execute_script("document.getElementById('zoom-in').click()")
        WebDriverWait(browser, 30).until(lambda _: canvas.get_attribute("data-view") != whole)
        picture = browser.find_element("css selector", "main").screenshot_as_png
    Image.open(io.BytesIO(picture)).convert("RGB").save(ROOT / "docs" / "report.png", optimize=True)


if __name__ == "__main__":
    main()
