"""The manual's Python blocks, the examples, and the benchmarks' code paths all run."""

import argparse
import importlib
import re
import runpy
import shlex
import shutil
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from gpuproj._cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
TUTORIALS = [page for page in PAGES if page.parent.name == "tutorials"]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    shutil.copytree(ROOT / "examples", "examples")


def run_blocks(text):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    text = page.read_text()
    if page.name != "gpu.md" and page not in TUTORIALS:
        run_blocks(text)
    for target in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / target).exists(), target
    for path in re.findall(r"`((?:gpuproj|kernels|tests|bench|examples)/[\w/.]*)`", text):
        assert (ROOT / path).exists(), path


def without_timings(text):
    return re.sub(r"in \S+ s|\d\.\de[-+]\d+", "", text).split()


@pytest.mark.xdist_group("torch")
@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.name)
def test_a_tutorial_prints_what_it_shows(page, capsys):
    names, files = (
        {},
        {path.read_text() for path in Path("examples").glob("*.*") if path.suffix != ".py"},
    )
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "text":
            assert without_timings(block) == without_timings(capsys.readouterr().out) != []
        elif language == "sh":
            main(shlex.split(block)[1:])
        elif language == "python":
            exec(block, names)
        else:
            assert block in files
    plt.close("all")
    assert Path(page.name).with_suffix(".png").stat().st_size > 5000


def test_the_readme_command(capsys):
    (command,) = re.findall(r"^gpuproj (project .*)", PAGES[0].read_text(), re.MULTILINE)
    assert main(shlex.split(command, comments=True)) == 0
    assert "4 of 4 points solved" in capsys.readouterr().out


def test_the_picture_of_the_layers_matches_the_folders():
    picture = re.search(r"```\n(.*?)```", (ROOT / "docs/architecture.md").read_text(), re.DOTALL)[1]
    drawn = [re.findall(r"(\w+)(?:/|\.py)", line.split("   ")[0]) for line in picture.splitlines()]
    (contract, *_) = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"][
        "contracts"
    ]
    assert drawn == [layer.split(" | ") for layer in contract["layers"]]


@pytest.mark.filterwarnings("ignore::DeprecationWarning:torch")  # within its own compiler
@pytest.mark.xdist_group("torch")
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


def test_the_costs_benchmark(capsys):
    assert "| sparsa |" in run_benchmark("costs", capsys)


def test_the_latency_benchmark(capsys):
    assert run_benchmark("latency", capsys).count("| softmax |") == 3


def test_the_loops_benchmark(capsys):
    assert re.search(r"\| portfolios( \| [\d.,]+){4} \|", run_benchmark("loops", capsys))


def test_the_twins_benchmark(capsys):
    assert "| short rows in lanes |" in run_benchmark("twins", capsys)


def test_the_reading_benchmark(capsys):
    assert "| decimal commas |" in run_benchmark("reading", capsys)


def test_the_matrices_benchmark(capsys):
    apart = re.findall(r"(\de-\d+) \|$", run_benchmark("matrices", capsys), re.MULTILINE)
    assert len(apart) == 8
    assert max(map(float, apart)) < 1e-3


@pytest.mark.xdist_group("torch")
def test_the_terms_benchmark(capsys):
    apart = re.findall(r"(\de-\d+) \|$", run_benchmark("terms", capsys), re.MULTILINE)
    assert len(apart) >= 8
    assert max(map(float, apart)) < 1e-3


def test_the_cuda_benchmark(gpu, capsys):
    run_benchmark("cuda", capsys)
    report = Path("cuda-report.md").read_text()
    for expected in (
        "cuda:0 self-check",
        "| birkhoff |",
        "from a graph",
        "| disjoint |",
        "| resident |",
        "| factored |",
    ):
        assert expected in report
    assert "nan" not in report


def test_the_page_on_the_gpu(gpu):
    run_blocks((ROOT / "docs/gpu.md").read_text())


@pytest.mark.xdist_group("torch")
def test_the_training_benchmark(capsys):
    assert "| the optimum, by `project` | -15.047 |" in run_benchmark("training", capsys)


@pytest.mark.xdist_group("torch")
def test_the_functions_benchmark(capsys):
    assert run_benchmark("functions", capsys).count("| transports of") == 2


@pytest.mark.xdist_group("torch")
def test_the_modelled_benchmark(capsys):
    assert "| a lasso of 30 x 15 |" in run_benchmark("modelled", capsys)
