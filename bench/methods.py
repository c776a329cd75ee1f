"""What conjugate gradients and the multilevel decomposition gain, with each switched on and off."""

import argparse
from typing import Any
from unittest import mock

import gpuproj
from bench.problems import application, block_diagonal, model_files, points
from bench.timing import best_seconds, print_header, print_row
from gpuproj._cpu.routes import separator_route
from gpuproj._cpu.routes.general import GeneralRoute


def seconds(P: gpuproj.Polyhedron, count: int, target: str, value: Any) -> float:
    with mock.patch(target, value):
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
        with mock.patch("gpuproj._cpu.routes.pilot.Pilot.sparsa", return_value=False):
            print_row(
                name,
                *(
                    seconds(P, 1, "gpuproj._cpu.routes.structure.MAY_ITERATE", on)
                    for on in (False, True)
                ),
            )

    print_header("16 points, s", "one level", "multilevel")
    route, blocks = (
        "gpuproj._cpu.routes.choose_route",
        block_diagonal(application("flow", 0.07), 1000),
    )
    automatic = gpuproj._cpu.routes.choose_route
    print_row(
        "1,000 independent blocks",
        *(seconds(blocks, 16, route, way) for way in (GeneralRoute, automatic)),
    )
    for name, P in {"flow x10": application("flow", 10), **large}.items():
        print_row(
            f"{name}, separator tree",
            *(seconds(P, 16, route, way) for way in (GeneralRoute, separator_route)),
        )
