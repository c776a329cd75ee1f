"""The compiled CPU kernels."""

from gpuproj._native._kernels import *  # noqa: F403
