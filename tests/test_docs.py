"""The manual's Python blocks, the examples, and the benchmarks' code paths all run."""

import argparse
import importlib
import re
import runpy
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    shutil.copy(ROOT / "tests/data/small.mps", "model.mps")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, request):
    text, names = page.read_text(), {}
    if page.name == "gpu.md":
        request.getfixturevalue("emulated")
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, names)
    for target in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / target).exists(), target
    for path in re.findall(r"`((?:gpuproj|kernels|tests|bench|examples)/[\w/.]*)`", text):
        assert (ROOT / path).exists(), path


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example(example, capsys):
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out
    assert example.stem == "demo" or Path(f"{example.stem}.png").stat().st_size > 5000


def run_benchmark(name, capsys):
    arguments = argparse.Namespace(data=None, out=Path(), quick=True)
    importlib.import_module(f"bench.{name}").run(arguments)
    return capsys.readouterr().out


def test_the_rivals_benchmark(capsys):
    assert run_benchmark("rivals", capsys).count("\n| ") >= 11
    assert Path("profile.png").exists()


def test_the_cuda_benchmark(emulated, capsys):
    table = run_benchmark("cuda", capsys)
    assert "| birkhoff |" in table
    assert "nan" not in table
