"""MPS and LP files, parsed by HiGHS from a clean copy."""

import re
import tempfile
from pathlib import Path
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from gpuproj._files.model import ModelFile
from gpuproj._files.text import read_lines, suffix_of

SMALLEST_ENTRY = 1e-12  # HiGHS drops entries up to this, and allows no lower setting
_LP_OPENING = re.compile(r"\s*(\\|(min|max)(imi[sz]e|imum)?\b)", re.IGNORECASE)


def read_mps_or_lp(path: Path) -> ModelFile:
    with tempfile.TemporaryDirectory() as folder:
        copy = _clean_copy(path, Path(folder))
        highs, log_file = highspy.Highs(), Path(folder, "log")
        highs.setOptionValue("log_to_console", False)
        highs.setOptionValue("small_matrix_value", SMALLEST_ENTRY)
        highs.setOptionValue("large_matrix_value", np.inf)
        highs.setOptionValue("log_file", str(log_file))
        failed = highs.readModel(str(copy)) == highspy.HighsStatus.kError
        highs.setOptionValue("log_file", "")
        log = log_file.read_text("utf-8", "replace").splitlines()
    remarks = [
        re.sub(r"^\w+:\s+", "", line.strip()).replace(str(copy), str(path))
        for line in log
        if line.startswith(("ERROR", "WARNING")) and "Parser error" not in line
    ]
    lp = highs.getLp()
    if failed or not lp.num_col_:
        cause = "; ".join(remarks[:4]) or "it has no variables"
        raise ValueError(f"{path} is not a valid {copy.suffix[1:].upper()} file: {cause}")
    if any("at/below tolerance" in remark for remark in remarks):
        raise ValueError(
            f"{path} has coefficients of magnitude {SMALLEST_ENTRY} or less, which the reader "
            "would drop. Scale those rows up, or save the model as .npz"
        )
    if unknown := [
        remark for remark in remarks if re.search("not defined|not in (ROWS|COL)", remark)
    ]:
        raise ValueError(f"{path} uses a name that it never defines: {unknown[0]}")
    lost = [remark for remark in remarks if "ignored" in remark]
    notices = [f"{path}: {lost[-1]}"] if lost else []
    a = lp.a_matrix_
    layout = sp.csc_array if a.format_ == highspy.MatrixFormat.kColwise else sp.csr_array
    A = layout((a.value_, a.index_, a.start_), shape=(lp.num_row_, lp.num_col_))
    lower, upper = _relaxed_bounds(lp)
    if relaxed := sum(kind != highspy.HighsVarType.kContinuous for kind in lp.integrality_):
        notices.append(f"{path}: {relaxed} integer or semi-continuous variables are relaxed")
    return ModelFile(
        (A, lp.row_lower_, lp.row_upper_, lower, upper),
        tuple(lp.col_names_) or None,
        tuple(lp.row_names_) or None,
        np.array(lp.col_cost_),
        lp.offset_,
        lp.sense_ == highspy.ObjSense.kMaximize,
        highs.getModel().hessian_.dim_ > 0,
        tuple(notices),
    )


def _relaxed_bounds(lp: Any) -> tuple[Any, Any]:
    """A semi-continuous variable may also be zero."""
    lower, upper = np.array(lp.col_lower_), np.array(lp.col_upper_)
    kinds = highspy.HighsVarType.kSemiContinuous, highspy.HighsVarType.kSemiInteger
    semi = [j for j, kind in enumerate(lp.integrality_) if kind in kinds]
    lower[semi], upper[semi] = np.minimum(lower[semi], 0), np.maximum(upper[semi], 0)
    return lower, upper


def _clean_copy(path: Path, folder: Path) -> Path:
    """The file as plain UTF-8, under the extension that tells HiGHS its format."""
    is_lp = {".lp": True, ".mps": False}.get(suffix_of(path))
    copy, ended, number = folder / "model", False, 0
    with copy.open("w", encoding="utf-8") as file:
        for number, line in enumerate(read_lines(path), 1):  # noqa: B007
            file.write(line)
            if word := line.partition("\\")[0].strip().upper() if is_lp else line.strip().upper():
                is_lp = bool(_LP_OPENING.match(line)) if is_lp is None else is_lp
                ended |= word.split()[-1] == "END" if is_lp else word == "ENDATA"
        file.write("\n")
    if not ended:
        kind, end = ("LP", "End") if is_lp else ("MPS", "ENDATA")
        raise ValueError(
            f"{path} is cut short or is not an {kind} file: it stops at line {number} without {end}"
        )
    return copy.rename(copy.with_suffix(".lp" if is_lp else ".mps"))
