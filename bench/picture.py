"""The README's picture of a projection."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import gpuproj


def run(arguments: argparse.Namespace) -> None:
    corners = np.array([[-1.2, -0.5], [0.3, -0.9], [1.3, -0.1], [0.7, 0.8], [-0.8, 0.7]])
    edges = np.roll(corners, -1, axis=0) - corners
    normals = edges[:, ::-1] * [1, -1]
    P = gpuproj.Polyhedron(normals, row_upper=(normals * corners).sum(axis=1))
    Y = np.random.default_rng(3).uniform(-1, 1, (60, 2)) * [2.8, 1.6]
    X = gpuproj.project(Y, P).x

    figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
    axes.fill(*corners.T, color="C0", alpha=0.15)
    axes.plot(*np.stack([Y, X]).transpose(2, 0, 1), color="gray", linewidth=0.6)
    axes.plot(*Y.T, "o", color="C1", markersize=4, label="Y")
    axes.plot(*X.T, "o", color="C0", markersize=3, label="project(Y, P).x")
    axes.set_aspect("equal")
    axes.set_axis_off()
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(arguments.out / "projection.png", dpi=110)
