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
from gpuproj._files.points import open_points
from gpuproj._files.read import read_model
from gpuproj._files.table import Options


def read_points(path: Path, names: list[str]) -> None:
    with open_points(path, len(names), names, path.parent, Options()) as table:
        list(table.blocks(2**16))


def read_with_highs(path: Path) -> Any:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(path))
    return highs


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
    print_header("seconds for the models", "gpuproj", "HiGHS", "times as long")
    for suffix in ("mps", "lp") if arguments.data else ():
        copy, seconds = arguments.out / f"model.{suffix}", np.zeros(2)
        for source in model_files(arguments.data).values():
            highs = read_with_highs(source)
            lp = highs.getLp()  # many of Netlib's names are not allowed in LP files
            lp.col_names_ = [f"x{j}" for j in range(lp.num_col_)]
            lp.row_names_ = [f"r{i}" for i in range(lp.num_row_)]
            highs.passModel(lp)
            highs.writeModel(str(copy))
            readers = read_model, read_with_highs
            seconds += [best_seconds(functools.partial(read, copy), 2) for read in readers]
            copy.unlink()
        print_row(suffix, *seconds.tolist(), float(seconds[0] / max(seconds[1], 1e-9)))
