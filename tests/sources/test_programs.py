"""The files of SPSS, Stata, SAS and R."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from numpy.testing import assert_allclose, assert_array_equal

from distglasso import DataWarning, InputError
from distglasso._sources.opening import open_source
from tests.sources.helpers import cut_short, labels, read, table, values

X = table(60, 3)
FRAME = pd.DataFrame(X, columns=["A", "B", "C"]).mask(X > 2)
WRITERS = {
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "por": pyreadstat.write_por,
    "dta 114": lambda frame, path: frame.to_stata(path, write_index=False, version=114),
    "dta 118": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "xpt 5": lambda frame, path: pyreadstat.write_xport(frame, path, file_format_version=5),
    "xpt 8": pyreadstat.write_xport,
    "rds": lambda frame, path: rdata.write_rds(path, frame),
    "rds xz": lambda frame, path: rdata.write_rds(path, frame, compression="xz"),
    "rds text": lambda frame, path: rdata.write_rds(path, frame, file_format="ascii"),
    "rda": lambda frame, path: rdata.write_rda(path, {"n": np.array([3]), "survey": frame}),
}


@pytest.mark.parametrize("form", WRITERS)
def test_a_table_is_read_and_its_truncation_noticed(tmp_path, form):
    WRITERS[form](FRAME, path := tmp_path / "survey")
    source = open_source(path)
    assert_allclose(values(source), FRAME, rtol=1e-12)
    assert labels(source) == ["A", "B", "C"]
    cut_short(path, 301)
    with pytest.raises(InputError, match=r"complete|truncated"):
        read(path)


def test_spss_declarations(tmp_path):
    frame = FRAME.assign(
        mood=[1.0, 2, 4, 9] * 15,
        visits=[0.0, 3, 98, 1] * 15,
        rank=[10.0, 30, 20] * 20,
        region=[1.0, 2, 3] * 20,
    )
    words = {
        "mood": {1: "bad", 2: "poor", 3: "fair", 4: "good", 9: "refused"},
        "visits": {0: "never"},
        "region": {1: "west", 2: "east", 3: "north"},
    }
    pyreadstat.write_sav(
        frame,
        path := tmp_path / "a.sav",
        variable_value_labels=words,
        missing_ranges={"mood": [9], "visits": [{"lo": 97, "hi": 99}]},
        variable_measure={"rank": "ordinal", "region": "nominal"},
    )
    source = open_source(path, side=["region"])
    assert source.ordinal == ("mood", "rank")
    expected = [[0, 1, 3, np.nan] * 15, [0, 3, np.nan, 1] * 15, [0, 2, 1] * 20]
    assert_array_equal(values(source)[:, 3:].T, expected)
    assert source.side["region"].tolist() == ["west", "east", "north"] * 20
    with pytest.warns(DataWarning, match="'region'"):
        assert "region" not in labels(open_source(path))
    assert_array_equal(read(path, variable=["A", "region"])[:, 1], [0, 1, 2] * 20)


def test_stata_declarations(tmp_path):
    frame = FRAME.assign(age=[30.0, "a", 50.0] * 20, mood=[1, 2, 3] * 20)
    pyreadstat.write_dta(
        frame,
        tmp_path / "a.dta",
        missing_user_values={"age": ["a"]},
        variable_value_labels={"mood": {1: "low", 2: "mid", 3: "high"}},
    )
    source = open_source(tmp_path / "a.dta")
    assert_array_equal(values(source)[:, 3:].T, [[30, np.nan, 50] * 20, [0, 1, 2] * 20])
    assert source.ordinal == ("mood",)


def test_a_workspace_of_several_matrices(tmp_path):
    rdata.write_rda(tmp_path / "a.RData", {"x": X, "y": -X})
    assert_array_equal(read(tmp_path / "a.RData", variable="y"), -X)
    with pytest.raises(InputError, match="'x', 'y'"):
        read(tmp_path / "a.RData")


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_what_r_itself_writes(tmp_path):
    script = """
        m <- matrix(c(1:5, NA), 3, dimnames = list(c("x", "y", "z"), c("a", "b")))
        d <- data.frame(m, o = ordered(c("hi", NA, "lo"), c("lo", "hi")), day = Sys.Date() + 1:3)
        saveRDS(m, "m"); saveRDS(ts(m), "ts"); save(d, file = "d"); saveRDS(quote(x), "call")
    """
    subprocess.run(["Rscript", "-e", script.strip()], cwd=tmp_path, check=True)
    expected = np.array([[1, 4, 1], [2, 5, np.nan], [3, np.nan, 0]])
    for name in ("m", "ts"):
        assert_array_equal(read(tmp_path / name), expected[:, :2])
    with pytest.warns(DataWarning, match="'day'"):
        source = open_source(tmp_path / "d")
    assert_array_equal(values(source), expected)
    assert (labels(source), source.ordinal) == (["a", "b", "o"], ("o",))
    with pytest.raises(InputError, match="saveRDS"):
        read(tmp_path / "call")
