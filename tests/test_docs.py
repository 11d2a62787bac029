"""The Python examples of the README and the manual run as written, each page in one namespace."""

import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"\n\n```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture
def users_folder(tmp_path, monkeypatch):
    """The files that the examples name. The bundled synthetic chain stands in for each real one."""
    monkeypatch.chdir(tmp_path)
    chain = ROOT / "calibration" / "data" / "synthetic_chain.csv"
    for name in (chain.relative_to(ROOT), Path("spx_quotedata.csv"), Path("chains/monday.csv")):
        name.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(chain, name)
    german = pd.read_csv(chain, skiprows=1).drop(columns="quote_date").rename(columns={"bid": "Geld", "ask": "Brief"})
    german.assign(expiry=pd.to_datetime(german["expiry"]) - pd.Timedelta(days=308)).to_csv("desk.csv", index=False)
    vols = {"strike": [90, 100, 110], "1M": [0.25, 0.2, 0.18], "3M": [0.24, 0.2, 0.18], "1Y": [0.22, 0.2, 0.19]}
    pd.DataFrame(vols).to_excel("vols.xlsx", index=False)
    Path("trades.csv").write_text(blocks(ROOT / "docs" / "scale.md", "")[0])


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
@pytest.mark.usefixtures("users_folder")
def test_examples_run(page):
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "example"})


def test_no_python_example_is_missed():
    for page in PAGES:
        fences = re.findall(r"^[ >]*(?:```|~~~)\s*(?:py|ipy)", page.read_text(encoding="utf-8"), re.MULTILINE)
        assert len(fences) == len(blocks(page, "python")), page.name


def test_links_lead_somewhere():
    for page in [*PAGES, *ROOT.glob("notebooks/*.ipynb")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
