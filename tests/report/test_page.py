"""Reports as a reader meets them: in a real browser, with no network."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxlidar
from jaxlidar import report
from jaxlidar.report.contents import cloud_section
from jaxlidar.report.page import Section, Verdict, write_report

MARKUP = "<img src=x onerror=alert(1)>\"'&amp;{{7*7}}$\\frac$<!--<script>"
# How many colours the 3D view holds, and a checksum of it.
DRAWN = """
const canvas = document.querySelector("canvas");
const image = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
const pixels = new Uint32Array(image.data.buffer);
return [new Set(pixels).size, pixels.reduce((sum, pixel) => (31 * sum + pixel) % 1e9, 0)];
"""
RED_AND_GREEN = """
const canvas = document.querySelector("canvas");
const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
return [0, 1].map((k) => data.reduce((sum, value, at) => sum + (at % 4 === k) * value, 0));
"""


@pytest.fixture(scope="module")
def browser():
    webdriver = pytest.importorskip("selenium.webdriver")
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        assert not os.environ.get("CI"), "CI must have Chromium"
        pytest.skip("needs chromium and chromedriver on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    flags = (
        "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync"
    )
    for flag in [*flags.split(), "disable-component-update", "window-size=1200,900"]:
        options.add_argument(f"--{flag}")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


def visit(browser, path):
    """Opens a page, which must ask for nothing else and log nothing; returns its text."""
    browser.get("about:blank")
    browser.get_log("performance")
    browser.get(Path(path).resolve().as_uri())
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    asked = {
        e["params"]["request"]["url"] for e in events if e["method"] == "Network.requestWillBeSent"
    }
    assert {url for url in asked if not url.startswith("data:")} == {browser.current_url}
    assert browser.get_log("browser") == []
    assert browser.execute_script(
        "return [...document.images].every(image => image.naturalWidth > 500)"
    )
    return browser.execute_script("return document.body.querySelector('main, .view').textContent")


def drawn(browser, colours, other_than=None):
    """Waits for a 3D view of more than so many colours; returns its checksum."""
    from selenium.webdriver.support.wait import WebDriverWait

    def view(_):
        found = browser.find_elements("tag name", "canvas") and browser.execute_script(DRAWN)
        return found and found[0] > colours and found[1] != other_than and found

    return WebDriverWait(browser, 60, 0.1).until(view)[1]


def test_a_maps_report_is_drawn_and_turns_and_names_stay_text(cli, browser):
    from selenium.webdriver import ActionChains

    cli("simulate", "room", "--scans", 6, "--out", "sim")
    assert "simulated" in visit(browser, "sim/report.html")
    os.rename("sim/scans", MARKUP)
    jaxlidar.write(f"{MARKUP}/000003.pcd", np.ones((5, 3)), overwrite=True)
    assert cli("map", MARKUP, "--reference", "sim/poses_kitti.txt", "--out", "out")[0] == 0
    text = visit(browser, "out/report.html")
    assert text.split()[2:5] == ["Check", "this", "map:"] and f"{MARKUP}/000003.pcd" in text

    before = drawn(browser, 500)
    canvas = browser.find_element("tag name", "canvas")
    for act in (
        lambda a: a.drag_and_drop_by_offset(canvas, 90, 20),
        lambda a: a.send_keys_to_element(canvas, "+"),
    ):
        act(ActionChains(browser)).perform()
        before = drawn(browser, 100, other_than=before)
    assert browser.get_log("browser") == []


def test_intensity_and_colour_can_be_chosen(tmp_path, browser, rng):
    from selenium.webdriver.support.select import Select

    points = rng.normal(size=(5000, 3))
    red = {"red": rng.integers(128, 256, 5000), "green": np.zeros(5000), "blue": np.zeros(5000)}
    cloud = jaxlidar.Cloud(points, {"intensity": rng.random(5000), **red}, points / 4)
    write_report(tmp_path, "map", Verdict(True, "A", []), [cloud_section("B", cloud)], {})
    assert "colour or intensity" in visit(browser, tmp_path / "report.html")
    seen, menu = drawn(browser, 100), Select(browser.find_element("tag name", "select"))
    for name, is_expected in (("colour", lambda r, g: r > 2 * g), ("intensity", np.equal)):
        menu.select_by_visible_text(name)
        seen = drawn(browser, 50, other_than=seen)
        assert is_expected(*browser.execute_script(RED_AND_GREEN))
    assert browser.get_log("browser") == []


def test_a_run_with_no_map_says_so_first(cli, browser):
    for index in range(3):
        np.save(f"{index}.npy", np.ones((10, 3)))
    assert cli("map", ".", "--out", "out")[0] == 3
    assert "Do not rely on this map" in visit(browser, "out/report.html")[:80]


def test_a_huge_result_stays_under_15_mb(tmp_path, browser, rng):
    points = rng.normal(0, 50, (3_000_000, 3)) + np.array([4e5, 5.8e6, 0])
    points[0] = 1e11
    cloud = jaxlidar.Cloud(points, normals=points / np.linalg.norm(points, axis=1, keepdims=True))
    poses, long = np.tile(np.eye(4), (100_000, 1, 1)), MARKUP * 1000 + "\udcff"
    noisy = report.normals_figure(
        rng.normal(size=(50_000, 3)), {MARKUP: rng.uniform(-1, 1, (50_000, 3))}
    )
    sections = [cloud_section("A", cloud, poses), *[Section("B", long, noisy)] * 3]
    rows = [dict.fromkeys((f"{MARKUP}{k}" for k in range(3)), long)] * 100_000
    write_report(
        tmp_path, "map", Verdict(False, "C", [long], [long] * 100_000), sections, {"D": rows}
    )
    assert (tmp_path / "report.html").stat().st_size < 15e6
    assert f"{MARKUP}2" in visit(browser, tmp_path / "report.html")
    drawn(browser, 20)


def test_the_notebook_view_is_drawn_in_its_frame(tmp_path, browser, rng):
    view = report.cloud_view(rng.normal(size=(5000, 3)))._repr_html_()
    (tmp_path / "a.html").write_text(f"<div hidden>{view}</div>", "utf-8")
    browser.get((tmp_path / "a.html").as_uri())
    browser.execute_script("document.querySelector('div').hidden = false")
    browser.switch_to.frame(0)
    drawn(browser, 100)
    assert browser.get_log("browser") == []
