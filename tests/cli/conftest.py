import numpy as np
import pytest
from cli.harness import Y

from gpuproj._cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("y.npy", Y)
    return lambda *arguments: (main([*map(str, arguments)]), *capsys.readouterr())
