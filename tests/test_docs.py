import json
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_api_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/api.md").read_text("utf-8"), re.S)
    assert blocks
    exec("\n".join(blocks), {})


def test_each_paper_has_an_example_under_jit_on_the_api_page_and_in_its_notebook():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    for heading, name in {
        "Normals and odometry": "normals",
        "Depth correction": "depth_correction",
        "Urban registration": "urban_registration",
        "Rosette registration": "rosette",
    }.items():
        section = page.split(f"### {heading}\n")[1].split("\n##")[0]
        (function,) = re.findall(r"@jax\.jit\n.*?\n\n\n", section, re.S)
        cells = json.loads((ROOT / f"colabs/{name}.ipynb").read_text("utf-8"))["cells"]
        assert any(function in "".join(cell["source"]) for cell in cells), name


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_anchors_are_headings():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(r"\]\(([^)#]*)#([^)]+)\)", page.read_text("utf-8")):
            text = (page.parent / target if target else page).read_text("utf-8")
            headings = [
                re.sub(r"[^\w -]", "", h).lower().replace(" ", "-")
                for h in re.findall(r"(?m)^#+ (.*)", text)
            ]
            assert anchor in headings, f"{page.name} links to {target}#{anchor}"


def test_the_papers_functions_are_where_the_table_says():
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    rows = re.findall(r"(?m)\| `([\w/]+\.py)` \| (`.*`) \|$", page)
    assert len(rows) > 20
    for file, names in rows:
        source = (ROOT / "jaxlidar" / file).read_text("utf-8")
        for name in re.findall(r"`(\w+)`", names):
            assert re.search(rf"(def|class) {name}\b", source), f"{file} has no {name}"
