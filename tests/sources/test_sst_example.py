import re
from pathlib import Path

import matplotlib
import numpy as np
import pytest

import distglasso as dg

PAGE = Path(__file__).parents[2] / "docs" / "xarray.md"


def test_the_worked_example_runs_on_the_real_file(real_data, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    (tmp_path / "sst.mnmean.nc").symlink_to(real_data.resolve() / "sst.mnmean.nc")
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"<!-- not run -->\n```python\n(.*?)```", PAGE.read_text("utf-8"), re.S)
    made = {}
    with pytest.warns(dg.DataWarning, match="entirely missing"):
        exec("\n".join(blocks), made)
    made["plt"].close("all")

    pacific, model, degree = made["pacific"], made["model"], made["degree"]
    assert pacific.chunks and model.converged and (tmp_path / "degree.png").stat().st_size
    flat = pacific.values.reshape(128, -1)
    sea = ~np.isnan(flat[0])
    dummies = np.eye(12)[np.arange(128) % 12, 1:]
    by_hand = dg.fit(flat[:, sea], 0.5, standardize="mad", covariates=dummies)
    plain = by_hand.precision.values
    assert model.covariate.values.tolist() == [f"time.month={month}" for month in range(2, 13)]
    np.testing.assert_allclose(model.coefficients, by_hand.coefficients, atol=1e-3)
    np.testing.assert_allclose(model.precision, plain, atol=1e-4 * plain.max())
    assert degree.dims == ("lat", "lon")
    np.testing.assert_array_equal(degree.lat, pacific.lat)
    np.testing.assert_array_equal(degree.values.ravel()[sea], (plain != 0).sum(0) - 1)
    assert np.isnan(degree.values.ravel()[~sea]).all()

    months = list(made["months"])
    events = [m for m in months if "2010-06" <= m <= "2011-05" or "2015-05" <= m <= "2016-04"]
    assert {"2010-12", "2015-12"} <= set(months) and len(events) > 0.75 * len(months)
