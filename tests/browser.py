"""Runs a real JupyterLab, and a Chromium that can reach nothing but loopback."""

import os
import re
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest

TOKEN = "only-for-tests"
OTHER_HOSTS = re.compile(r"^(?!http://127\.0\.0\.1[:/])[a-z]+://(?!/)")
# Without a GPU, each frame of an animation is drawn by the processor, and a click waits until its target is at rest.
NO_ANIMATIONS_JS = """{
    const sheet = new CSSStyleSheet();
    sheet.replaceSync("*, ::before, ::after { animation: none !important; transition: none !important; }");
    document.adoptedStyleSheets = [sheet];
}"""


@contextmanager
def chromium():
    """Yield a page of 1440 × 900 pixels, and a list that collects its errors and its requests to other hosts."""
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        reason = "Chromium is not installed (apt install chromium)"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    from playwright.sync_api import sync_playwright

    problems = []

    def block(route):
        problems.append(f"request to {route.request.url}")
        return route.abort()

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=program, args=["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        )
        page = browser.new_page(viewport={"width": 1440, "height": 900})
        page.set_default_timeout(60_000)
        page.route(OTHER_HOSTS, block)
        page.add_init_script(NO_ANIMATIONS_JS)
        page.on("pageerror", lambda error: problems.append(f"{error} {error.stack}"[:600]))
        yield page, problems
        browser.close()


@contextmanager
def jupyterlab(folder, command=(sys.executable, "-m", "aodlab")):
    """Run ``aodlab lab`` on a free loopback port, and yield its address."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    home = folder.parent / f"{folder.name}-jupyter"
    settings = {f"JUPYTER_{name}_DIR": str(home / name) for name in ("CONFIG", "DATA", "RUNTIME")}
    options = [
        "--no-browser",
        f"--port={port}",
        "--ServerApp.port_retries=0",
        "--LabApp.news_url=None",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
        "--LabApp.extension_manager=readonly",
    ]
    overrides = home / "CONFIG/lab/user-settings/@jupyterlab/apputils-extension/notification.jupyterlab-settings"
    overrides.parent.mkdir(parents=True, exist_ok=True)
    overrides.write_text('{"fetchNews": "false"}')
    with (home / "log").open("w") as log:
        server = subprocess.Popen(
            [*command, "lab", folder, *options],
            env=os.environ | settings | {"JUPYTER_TOKEN": TOKEN},
            stdout=log,
            stderr=log,
            cwd=home,
        )
    try:
        deadline = time.monotonic() + 90
        while True:
            assert server.poll() is None and time.monotonic() < deadline, (home / "log").read_text()
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.2)
        yield f"http://127.0.0.1:{port}"
    finally:
        server.terminate()
        try:
            server.wait(20)
        except subprocess.TimeoutExpired:  # Its kernels end when it is killed.
            server.kill()
            server.wait()


def run_all(page):
    """Run every cell of the open notebook, once its kernel is idle."""
    page.get_by_text("| Idle").wait_for()
    page.get_by_role("menuitem", name="Run", exact=True).click()
    page.get_by_text("Run All Cells", exact=True).click()
