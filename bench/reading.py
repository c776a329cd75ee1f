"""The readers, beside pandas on CSV files and beside HiGHS on the models of --data."""

import argparse
import functools
from pathlib import Path
from typing import Any

import highspy
import numpy as np
import pandas as pd

from bench.problems import model_files
from bench.timing import best_seconds, print_header, print_row
from gpuproj._files.csv_points import CsvOptions
from gpuproj._files.points import open_points
from gpuproj._files.read import read_model


def read_points(path: Path, names: list[str]) -> None:
    with open_points(path, len(names), names, path.parent, CsvOptions()) as table:
        list(table.blocks(2**16))


def read_with_highs(path: Path) -> None:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(path))


def run(arguments: argparse.Namespace) -> None:
    values, path = 10**4 if arguments.quick else 4 * 10**6, arguments.out / "points.csv"
    styles: dict[str, tuple[int, dict[str, Any], dict[str, Any]]] = {
        "17 digits": (20, {}, {}),
        "17 digits, wide": (1000, {}, {}),
        "4 decimals, narrow": (3, {"float_format": "%.4f"}, {}),
        "whole numbers": (20, {"float_format": "%.0f"}, {}),
        "decimal commas": (20, {}, {"sep": ";", "decimal": ","}),
        "quoted, with an index": (20, {"quoting": 1, "index": True}, {}),
    }
    print_header(f"ms for {values:,} numbers", "gpuproj", "pandas", "times as long")
    for style, (n, writing, dialect) in styles.items():
        names = [f"x{j}" for j in range(n)]
        Y = 10 * np.random.default_rng(0).normal(size=(values // n, n))
        pd.DataFrame(Y, columns=names).to_csv(path, **{"index": False} | writing | dialect)
        ours = best_seconds(functools.partial(read_points, path, names))
        theirs = best_seconds(functools.partial(pd.read_csv, path, **dialect))
        print_row(style, 1e3 * ours, 1e3 * theirs, ours / theirs)
    path.unlink()
    if paths := model_files(arguments.data).values():
        ours, theirs = (
            sum(best_seconds(functools.partial(read, each), 1) for each in paths)
            for read in (read_model, read_with_highs)
        )
        print(f"\n{len(paths)} models take {ours:.2f} s, and {theirs:.2f} s with HiGHS")
