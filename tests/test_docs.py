"""The manual's programs run as printed, from an installed package."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def run_page(page, folder, packages):
    (folder / "script.py").write_text("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S)))
    with open(folder / "script.py", "a") as script:
        script.write(f"assert dwr.__file__.startswith({str(packages)!r})\n")
    environment = os.environ | {"PYTHONPATH": str(packages)}
    return subprocess.check_output([sys.executable, "script.py"], cwd=folder, env=environment, text=True, timeout=600)


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("package")
    shutil.copytree(ROOT, folder / "source", ignore=shutil.ignore_patterns(".*", "results", "build", "__pycache__"))
    pip, offline = [sys.executable, "-m", "pip", "-q"], ["--no-deps", "--no-build-isolation", "--no-index"]
    subprocess.run([*pip, "wheel", *offline, "./source"], cwd=folder, check=True)
    subprocess.run([*pip, "install", *offline, "--target", "site", *folder.glob("*.whl")], cwd=folder, check=True)
    assert (folder / "site" / "firedrake_dwr" / "py.typed").exists()
    return folder / "site"


def test_readme(installed, tmp_path):
    printed = re.search(r"estimated error (\S+) true error (\S+)", run_page("README.md", tmp_path, installed))
    estimate, error = map(float, printed.groups())
    assert abs(error) < 1e-5 and estimate == pytest.approx(error, rel=0.02)


def test_tutorial(installed, tmp_path):
    printed = run_page("docs/tutorial.md", tmp_path, installed)
    uncertainty = float(re.search(r"^converged True: \S+ ± (\S+)$", printed, re.M)[1])
    estimate, error = map(float, re.search(r"estimated error (\S+) true error (\S+)", printed).groups())
    assert abs(error) < uncertainty < 5e-4 and abs(estimate - error) < uncertainty / 4
    assert "False reached max_dofs" in printed
    assert (tmp_path / "plume" / "solution.png").exists()


def test_fitting(installed, tmp_path):
    """The readings are those of Ogata and Banks's solution for 1 and 0.03, to three digits."""
    printed = run_page("docs/fitting.md", tmp_path, installed)
    fitted = re.search(r"^True \[(\S+), (\S+)\]", printed, re.M).groups()
    assert list(map(float, fitted)) == pytest.approx([1, 0.03], abs=5e-4)


def test_shapes(installed, tmp_path):
    printed = re.search(r"true error (\S+) .* at most (\S+)", run_page("docs/shapes.md", tmp_path, installed))
    error, of_shape = map(float, printed.groups())
    assert abs(error) < 1e-8 and 0 < of_shape < 1e-8


def test_sites(installed, tmp_path):
    assert "Converged" in run_page("docs/sites.md", tmp_path, installed)


@pytest.mark.parametrize("page", ["bounds", "coupling", "regions"])
def test_a_page_converges(page, installed, tmp_path):
    assert "Converged" in run_page(f"docs/{page}.md", tmp_path, installed)


def test_links_lead_somewhere():
    for page in ROOT / "README.md", *ROOT.glob("docs/*.md"):
        for name, section in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / (name or page.name)
            assert target.exists(), f"{page.name} links to {name}"
            if section:
                headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
                anchors = [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]
                assert section in anchors, f"{page.name} links to {name}#{section}"
