"""Opens the status page in Chromium and prints what it shows.

Usage: browse.py BROWSER URL PATTERN_TO_AWAIT [SCREENSHOT]
"""

import json
import re
import sys

from playwright.sync_api import sync_playwright

executable, url, awaited, *screenshot = sys.argv[1:]
with sync_playwright() as playwright:
    # Chromium resolves no name, so it can reach only the page.
    offline = [
        "--disable-background-networking",
        "--no-proxy-server",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ]
    page = playwright.chromium.launch(executable_path=executable, args=offline).new_page(
        viewport={"width": 1100, "height": 700}
    )
    page.set_default_timeout(120_000)
    requests, errors = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.on("console", lambda message: errors.append(message.text))
    page.goto(url)
    page.get_by_text(re.compile(awaited)).first.wait_for()
    shown = {
        "text": page.inner_text("body"),
        "title": page.title(),
        "images": page.locator("img").count(),
        "points": len(page.locator("polyline").first.get_attribute("points").split()),
        "outside": [request for request in requests if not request.startswith(url)],
        "errors": errors,
    }
    print(json.dumps(shown))
    for path in screenshot:
        page.screenshot(path=path, full_page=True)
