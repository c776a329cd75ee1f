"""Run one benchmark. All but `cuda` and `scaling` keep to one core."""

import argparse
import importlib
import os
import warnings
from pathlib import Path

NAMES = (
    "rivals",
    "latency",
    "scaling",
    "methods",
    "twins",
    "costs",
    "cuda",
    "loops",
    "layers",
    "functions",
    "training",
    "modelled",
    "matrices",
    "terms",
    "streaming",
    "reading",
    "linprog",
    "svm",
    "sets",
    "picture",
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("name", choices=NAMES)
    parser.add_argument("--data", type=Path, help="a folder of MPS files; for svm, a LIBSVM file")
    parser.add_argument("--out", type=Path, default=Path("build/bench"), help="for plots and files")
    parser.add_argument("--quick", action="store_true", help="smaller or fewer cases")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # before NumPy loads
    warnings.simplefilter("ignore")  # the tables report what was not solved
    importlib.import_module(f"bench.{arguments.name}").run(arguments)
