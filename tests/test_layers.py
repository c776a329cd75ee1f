import subprocess
import sys

import pytest
from sanitizers import ROOT


@pytest.mark.parametrize(
    ("source", "header", "complaint"),
    [
        ("cpu/faces/a.h", "cpu/factor/b.h", ""),
        ("cpu/factor/a.h", "cpu/faces/b.h", "may not include"),
        ("cpu/methods/newton/a.h", "cpu/methods/interior/b.h", "may not include"),
        ("shared/a.h", "cpu/base/b.h", "may not include"),
        ("cuda/a.cu", "cpu/base/b.h", "may not include"),
        ("cpu/loose.h", "shared/b.h", "in no layer"),
    ],
)
def test_the_check_of_the_kernels_layers(tmp_path, source, header, complaint):
    (tmp_path / source).parent.mkdir(parents=True)
    (tmp_path / source).write_text(f'#include "{header}"\n')
    command = [sys.executable, ROOT / "scripts/check-layers.py", tmp_path]
    done = subprocess.run(command, text=True, capture_output=True)
    assert done.returncode == bool(complaint)
    assert complaint in done.stderr
