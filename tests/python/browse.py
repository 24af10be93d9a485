"""Holds one page of Chromium open, and does to it what each request asks.

Usage: browse.py BROWSER. A request's body is JSON with `open`, `width`, `script` or `screenshot`, and the answer is the
script's result, with the errors and the requests to other places so far.
"""

import json
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer

from playwright.sync_api import sync_playwright

opened, requests, errors = [], [], []


class Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        asked = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if "width" in asked:
            page.set_viewport_size({"width": asked["width"], "height": 700})
        if "open" in asked:
            opened.append(asked["open"])
            page.goto(asked["open"])
        if "screenshot" in asked:
            page.screenshot(path=asked["screenshot"], full_page=True)
        result = page.evaluate(asked.get("script", "null"))
        outside = [request for request in requests if not request.startswith(tuple(opened))]
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps({"result": result, "errors": errors, "outside": outside}).encode())

    def log_message(self, *_: object) -> None:
        pass


with sync_playwright() as playwright:
    # Chromium resolves no name, so it can reach only the page.
    offline = [
        "--disable-background-networking",
        "--no-proxy-server",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ]
    page = playwright.chromium.launch(executable_path=sys.argv[1], args=offline).new_page()
    page.set_default_timeout(120_000)
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.on("console", lambda message: errors.append(message.text))
    server = HTTPServer(("127.0.0.1", 0), Handler)
    print(f"listening on http://127.0.0.1:{server.server_port}", file=sys.stderr)
    server.serve_forever()
