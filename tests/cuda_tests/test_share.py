"""The share of points that the device certifies with no help from the CPU."""

import os
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from truth import SIDES, assert_certified

import gpuproj
from bench.problems import APPLICATIONS, application, points

POINTS, LEAST_SHARE = 16, 0.9
NETLIB = """25fv47 adlittle agg2 bandm bnl1 boeing1 capri czprob degen2 e226 fit1d fit1p ganges
grow15 israel nesm scfxm2 scsd8 seba ship08s sierra stair stocfor2 tuff"""


def generated():
    for name in APPLICATIONS:
        P = application(name, float(os.environ.get("GPUPROJ_TEST_SIZE", 0.1)))
        yield name, P, points(P, POINTS), {}


def wide(folder):
    """The points are spread as widely as a typical coordinate of the polyhedron."""
    for name in NETLIB.split():
        P = gpuproj.Polyhedron.from_mps(folder / f"{name}.mps.gz")
        nearest = gpuproj.project(np.zeros(P.shape[1]), P, device="cpu").x
        yield name, P, max(1, np.sqrt(np.mean(nearest**2))) * points(P, POINTS), {}


def field(folder):
    """The points lie 10% off a solution, and each has a mixture of the samples' bounds."""
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as archive:
            arrays, rng, own = dict(archive), np.random.default_rng(0), {}
        if arrays["shape"][0] >= 4000:
            continue
        A = sp.csr_array(
            tuple(map(arrays.get, ("data", "indices", "indptr"))), tuple(arrays["shape"])
        )
        P, centre = gpuproj.Polyhedron(A, *map(arrays.get, SIDES)), arrays["center"]
        spread = 0.1 * (np.abs(centre) + np.abs(centre).mean())
        Y = centre + spread * rng.normal(size=(POINTS, len(centre)))
        if "varying_rows" in arrays:
            shares = rng.dirichlet(np.full(len(arrays["sample_row_lower"]), 0.1), POINTS) + 1e-300
            for side in SIDES[:2]:
                own[side] = np.tile(arrays[side], (POINTS, 1))
                own[side][:, arrays["varying_rows"]] = shares @ arrays[f"sample_{side}"]
        yield path.stem, P, Y, own


def count_finished(cases):
    """The polyhedra on which the device finishes enough, and all that were tried."""
    shares = []
    for name, P, Y, own in cases:
        result = gpuproj.project(Y, P, device="cuda", **own)
        assert_certified(P, Y, result, **own)
        shares.append(np.mean(result.stats.stage == "device"))
        steps = (
            np.median(each)
            for each in (result.stats.sparsa_iterations, result.stats.factorizations)
        )
        print(
            "{:24} {:4.0%} {:6.0f} SpaRSA steps {:4.0f} factorizations".format(
                name, shares[-1], *steps
            )
        )
    return sum(share >= LEAST_SHARE for share in shares), len(shares)


def test_device_share(gpu, request):
    print()
    if data := os.environ.get("GPUPROJ_TEST_DATA"):
        folder = Path(data)
        counts = {
            "wide": count_finished(wide(folder / "netlib")),
            "field": count_finished(field(folder / "field")),
        }
    else:
        counts = {"generated": count_finished(generated())}
    line = ", ".join(f"{name} {passed} of {tried}" for name, (passed, tried) in counts.items())
    request.node.user_properties.append(("last line", f"device share: {line}"))
    for name, (passed, tried) in counts.items():
        assert passed >= (20 if name == "wide" else tried) > 0, line
