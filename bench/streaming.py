"""Batches beyond one process: the command line's memory on a 10 GB file, and two Dask workers."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

import gpuproj.dask
from bench.problems import application, points
from bench.timing import best_seconds


def large_file(folder: Path, gigabytes: float) -> None:
    P = application("simplex")
    block = points(P, 1250)
    blocks = round(gigabytes * 1e9 / block.nbytes)
    P.save(folder / "model.npz")
    with (folder / "points.npy").open("wb") as file:
        header = {
            "descr": "<f8",
            "fortran_order": False,
            "shape": (blocks * len(block), P.shape[1]),
        }
        np.lib.format.write_array_header_1_0(file, header)
        for _ in range(blocks):
            file.write(block.tobytes())
    command = [sys.executable, "-m", "gpuproj", "project", "model.npz", "points.npy", "-o", "x.npy"]
    peak = 0
    with subprocess.Popen(command, cwd=folder) as child:
        while child.poll() is None:
            status = Path(f"/proc/{child.pid}/status").read_text()
            peak = max([peak, *map(int, status.partition("VmHWM:")[2].split()[:1])])
            time.sleep(0.05)
    print(f"{gigabytes} GB: exit status {child.returncode}, resident at most {peak / 1e3:.0f} MB")


def dask_seconds(workers: int) -> float:
    P = application("flow")
    Y = da.random.default_rng(0).uniform(-1, 1, (8192, P.shape[1]), chunks=(512, -1))
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster):
        return best_seconds(gpuproj.dask.project(Y, P, device="cpu").solved.all().compute, 3, 30)


def run(arguments: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory(dir=arguments.out) as folder:
        large_file(Path(folder), 0.5 if arguments.quick else 10)
    one, two = dask_seconds(1), dask_seconds(2)
    print(f"one Dask worker {one:.2f} s, two {two:.2f} s: {one / two:.2f}x")
