from pathlib import Path

import numpy as np

from gpuproj import Polyhedron

DATA = Path(__file__).parent.parent / "data"
MODEL = DATA / "small.mps"
P = Polyhedron.from_mps(MODEL)
Y = np.loadtxt(DATA / "points.csv", delimiter=",", skiprows=1)
