"""The README, the docs and the examples run, and name all that is public."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_evidence as pe

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# What each example has to print.
EXAMPLES = {
    "bambi_groups.py": "The data favour clinic effects",
    "hierarchical.py": "varying effects",
    "marin_robert.py": "Deviance: 386.73",
    "pima.py": "B01 = 3.107",
    "variable_selection.py": "4 models.",
}
# The log factors of the recipes, from R's BayesFactor 0.9.12.
RECIPES = {
    "hypotheses.md": {"d = 0": -2.848327, "rho > 0": 5.092453, "p[control] = p[treated]": -2.167149},
    "defaults.md": {"supp + dose": 4.0545},
}


def code(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE))


def run(script, *args, folder):
    done = subprocess.run([sys.executable, script, *args], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.manual
@pytest.mark.parametrize("page", list(filter(code, PAGES)), ids=lambda page: page.name)
def test_code_of_a_page(page, tmp_path):
    (tmp_path / "page.py").write_text(code(page))
    printed = run("page.py", folder=tmp_path)
    assert "NOT RELIABLE" not in printed
    for statement, theirs in RECIPES.get(page.name, {}).items():
        after = printed.partition(f"Bayes factor of {statement} against")[2]
        ours, mcse = map(float, re.search(r"Log Bayes factor: (\S+) \(MCSE (\S+)\)", after).groups())
        assert abs(ours - theirs) < 4 * mcse


@pytest.mark.manual
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda script: script.name)
def test_example(script, tmp_path):
    printed = run(script, *["--quick"] * ("--quick" in script.read_text()), folder=tmp_path)
    assert EXAMPLES[script.name] in printed
    assert "NOT RELIABLE" not in printed


@pytest.mark.parametrize("name", pe.__all__)
def test_public_name_is_documented(name):
    assert re.search(rf"^   {name}$", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    assert not name.endswith("Warning") or f"`{name}`" in (ROOT / "docs" / "results.md").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#:]+)[#)]", page.read_text()):
        assert (page.parent / target).exists(), target


def citations(text):
    """Return (a surname, year) for each work that a text cites in running prose."""
    prose = " ".join(text.split()).replace(" and others", "")
    return set(re.findall(r"([^\W\d_][\w'-]+?)(?:'s?)?(?: \(|, )((?:19|20)\d\db?)[);.]", prose))


def test_every_cited_work_is_among_the_references():
    entries = " ".join((ROOT / "docs" / "references.md").read_text().partition("## Works")[2].split())
    works = re.findall(r"- (.+?) \((\d{4}b?)\)\.", entries)
    sources = [*PAGES, *ROOT.glob("docs/examples/*.md"), *ROOT.glob("pymc_evidence/**/*.py")]
    cited = set().union(*(citations(path.read_text()) for path in sources if path.name != "references.md"))
    assert len(cited) > 50
    assert not {
        (name, year) for name, year in cited if not any(name in who and year == when for who, when in works)
    }
