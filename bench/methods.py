"""What conjugate gradients and the multilevel decomposition gain, with each switched on and off."""

import argparse

import gpuproj
from bench.problems import application, block_diagonal, model_files, points
from bench.switches import switched
from bench.timing import best_seconds, print_header, print_row


def seconds(P: gpuproj.Polyhedron, count: int, **switches: bool) -> float:
    with switched(**switches):
        Y = points(P, count)
        return best_seconds(
            lambda: gpuproj.project(Y, P, device="cpu", workers=1, time_limit=60), 3
        )


def run(arguments: argparse.Namespace) -> None:
    files = {
        name: gpuproj.Polyhedron.from_mps(path)
        for name, path in model_files(arguments.data).items()
    }
    large = {name: P for name, P in files.items() if 2e4 < P.A.nnz < 1.2e5}

    print_header("one point, s", "factor alone", "with conjugate gradients")
    for name, P in {"scattered x3": application("scattered", 3), **large}.items():
        # SpaRSA would finish the first of these before either had a turn.
        print_row(
            name, *(seconds(P, 1, sparsa=False, conjugate_gradients=on) for on in (False, True))
        )

    print_header("16 points, s", "one level", "multilevel")
    blocks = block_diagonal(application("flow", 0.07), 1000)
    print_row(
        "1,000 independent blocks", seconds(blocks, 16, special_routes=False), seconds(blocks, 16)
    )
    for name, P in {"flow x10": application("flow", 10), **large}.items():
        times = seconds(P, 16, special_routes=False), seconds(P, 16, separator_tree=True)
        print_row(f"{name}, separator tree", *times)
