"""Joint graphs and their differences, against the truth and against plain NumPy."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import false_discovery_control, norm

import distglasso as dg
from tests.fixtures import rings
from tests.fixtures.rings import draw, f1, ring, spoil, stacked

STREAMED = {"distglasso.sample-rows": 400, "distglasso.block-size": "32 KiB"}
pytestmark = pytest.mark.filterwarnings("error::distglasso.ConvergenceWarning")


def changed(p=20):
    """The ring, and the ring with the edge 3-4 taken out."""
    other = ring(p, 0.37)
    other[3, 4] = other[4, 3] = 0
    return np.array([ring(p, 0.37), other])


def two_groups(n=1000, seed=0, p=20, share=0.0):
    rng = np.random.default_rng(seed)
    first, second = (draw(truth, n, rng) for truth in changed(p))
    return stacked([spoil(first, share, rng)[0], 3 * second + 5])


def residual(rows, model):
    """The unit-free optimality residual of one group's model on its own rows."""
    omega, gamma = model.precision.values, float(model.gamma)
    z = rows - model.location.values
    weights = np.exp(-gamma / 2 * np.sum(z @ omega * z, axis=1))
    weights /= weights.sum()
    scatter = z.T * weights @ z
    gap, sd = scatter - np.linalg.inv(omega) / (1 + gamma), np.sqrt(np.diag(scatter))
    limit = float(model.alpha) * model.penalty_weights.values
    pulled = np.where(omega == 0, 0, limit) * np.sign(omega)
    excess = np.where(omega == 0, np.abs(gap) - limit, np.abs(gap + pulled)) / np.outer(sd, sd)
    return max(excess.max(), np.abs(weights @ z / sd).max())


@pytest.mark.parametrize("seed", range(3))
def test_small_groups_share_strength(seed):
    rng = np.random.default_rng(seed)
    model = dg.fit_groups(*stacked([draw(ring(40), 70, rng) for _ in range(4)]))
    assert f1(model.precision, ring(40)) >= 0.9


def test_an_edge_of_one_group_stays_its_own():
    rng, truth = np.random.default_rng(0), np.array([ring(20, 0.3)] * 4)
    truth[2, 0, 10] = truth[2, 10, 0] = -0.35
    model = dg.fit_groups(*stacked([draw(one, 300, rng) for one in truth]))
    assert list(model.precision.values[:, 0, 10] != 0) == [False, False, True, False]


def test_noise_has_no_edges():
    rows = np.random.default_rng(0).standard_normal((300, 30))
    assert not dg.fit_groups(rows, np.arange(300) % 3).n_edges.any()


def test_each_group_is_a_model_of_its_own_rows(tmp_path):
    rows, groups = two_groups(share=0.2)
    dg.save(dg.fit_groups(rows, groups), tmp_path / "model.zarr")
    model = dg.load(tmp_path / "model.zarr")
    assert f1(model.precision, changed()) >= 0.95
    for g, share in enumerate([0.2, 0]):
        one, own = model.sel(group=g), rows[groups == g]
        assert residual(own, one) < 1e-5
        assert float(dg.score_samples(own, one).outlier.mean()) == pytest.approx(share, abs=0.03)
        assert len(dg.edge_tests(own, one)) == len(dg.edge_table(one)) == one.n_edges
        dg.save(one, tmp_path / f"{g}.zarr")
    with pytest.raises(dg.InputError, match=r"sel\(group"):
        dg.score_samples(rows, model)


def test_units_and_the_order_of_groups_do_not_matter():
    rows, groups = two_groups(300)
    mixed = np.argsort(np.tile(np.arange(300), 2), kind="stable")
    other = dg.fit_groups((rows * np.geomspace(1e-3, 1e3, 20))[mixed], 1 - groups[mixed])
    expected = dg.fit_groups(rows, groups).partial_correlation
    np.testing.assert_allclose(other.partial_correlation[::-1], expected, atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_changed_edge_comes_first(seed):
    table = dg.compare_groups(*two_groups(seed=seed))
    first = table.iloc[0]
    assert (first.source, first.target) == (3, 4)
    assert table.attrs["p_value"] <= first.q_value < 0.05
    np.testing.assert_allclose(first[[0, 1]].astype(float), [0.37, 0], atol=0.1)
    np.testing.assert_allclose(table.q_value, false_discovery_control(table.p_value))


def test_without_weights_it_is_fishers_test():
    rows, groups = two_groups(4000, p=6)
    table = dg.compare_groups(rows, groups, gamma=0)
    fisher = []
    for g in (0, 1):
        omega = np.linalg.inv(np.cov(rows[groups == g].T))
        r = -omega / np.sqrt(np.outer(np.diag(omega), np.diag(omega)))
        fisher.append(np.arctanh(r[table.source, table.target]))
    z = np.abs(fisher[0] - fisher[1]) / np.sqrt(2 / 4000)
    np.testing.assert_allclose(norm.isf(table.p_value / 2), z, atol=0.15, rtol=0.1)


@pytest.mark.parametrize("setting", rings.SETTINGS)
def test_equal_groups_are_seldom_called_different(setting):
    trials = [rings.equal_groups(setting, np.random.default_rng(seed)) for seed in range(8)]
    tables = [dg.compare_groups(*trial) for trial in trials]
    assert 0.02 < np.mean([table.p_value < 0.05 for table in tables]) < 0.075
    assert sum(table.attrs["p_value"] < 0.05 for table in tables) <= 2


def test_streamed_groups_share_their_passes(client, tmp_path):
    rows, groups = two_groups(1500, share=0.1)
    with dask.config.set(STREAMED):
        model = dg.fit_groups(rows, groups, client=client, checkpoint=tmp_path)
        again = dg.fit_groups(rows, groups, checkpoint=tmp_path)
        apart = [dg.fit(rows[groups == g]).attrs["n_passes"] for g in (0, 1)]
        table = dg.compare_groups(rows, groups, client=client)
        with pytest.raises(dg.InputError, match="groups"):
            dg.fit_groups(rows, groups[::-1], checkpoint=tmp_path)
    assert max(residual(rows[groups == g], model.sel(group=g)) for g in (0, 1)) < 1e-5
    assert f1(model.precision, changed()) >= 0.95
    assert again.attrs["n_passes"] < model.attrs["n_passes"] < 0.8 * sum(apart)
    xr.testing.assert_allclose(again.precision, model.precision)
    both = table.merge(dg.compare_groups(rows, groups), on=["source", "target"])
    np.testing.assert_allclose(both["0_x"], both["0_y"], atol=0.02)
    assert tuple(table.iloc[0][["source", "target"]]) == (3, 4)


def test_seasons_of_a_field():
    time = pd.date_range("2000", periods=800)
    rows = draw(ring(6), 800, np.random.default_rng(0))
    field = xr.DataArray(rows.reshape(-1, 2, 3), {"time": time}, ("time", "y", "x"))
    model = dg.fit_groups(field, "time.season", dim="time")
    assert list(model.group.values) == ["DJF", "JJA", "MAM", "SON"]
    assert residual(rows[time.month.isin([6, 7, 8])], model.sel(group="JJA")) < 1e-5
    assert dg.to_grid(model.location).sizes == {"group": 4, "y": 2, "x": 3}


@pytest.mark.filterwarnings("ignore:Kept")
def test_groups_with_factors_gaps_and_covariates():
    rng = np.random.default_rng(0)
    rows, groups = stacked([rings.beside_factors(truth, 1000, 1, rng)[0] for truth in changed()])
    age = rng.standard_normal(2000)
    rows += age[:, None]
    rows[rng.random(rows.shape) < 0.05] = np.nan
    model = dg.fit_groups(rows, groups, factors=1, covariates=age)
    assert model.loadings.dims == ("group", "feature", "factor")
    assert f1(model.precision, changed()) >= 0.95
    first = dg.compare_groups(rows, groups, factors=1, covariates=age).iloc[0]
    assert (first.source, first.target) == (3, 4)


def test_each_group_has_its_own_number_of_factors():
    rng = np.random.default_rng(0)
    parts = [rings.beside_factors(ring(30), 500, count, rng)[0] for count in (0, 2, 1)]
    model = dg.fit_groups(*stacked(parts), factors="auto")
    assert list((model.loadings != 0).any("feature").sum("factor").values) == [0, 2, 1]
    assert f1(model.precision, ring(30)) >= 0.95
    for g in (0, 2):
        assert dg.score_samples(parts[g], model.sel(group=g)).outlier.mean() < 0.03
        assert (dg.edge_tests(parts[g], model.sel(group=g)).q_value < 0.05).sum() >= 28


@pytest.mark.filterwarnings("ignore:.*samples are few")
def test_a_small_group_is_not_called_different_for_its_size():
    def tests(size, rng):
        return dg.compare_groups(*stacked([draw(ring(20), n, rng) for n in (size, 300)]))

    found = [tests(15, np.random.default_rng(seed)).attrs["p_value"] for seed in range(10)]
    assert np.sum(np.array(found) < 0.05) <= 1
    with pytest.warns(dg.DataWarning, match="look surer than they are"):
        tests(7, np.random.default_rng(0))


def test_missing_labels_are_left_out_with_a_warning():
    rows, groups = two_groups(100)
    labels = np.array(["a", "b"], object)[groups]
    labels[:3] = None, np.nan, ""
    with pytest.warns(dg.DataWarning, match="3 of 200 samples whose group label is missing"):
        model = dg.fit_groups(rows, labels)
    assert list(model.group_samples) == [97, 100]


@pytest.mark.parametrize("settings", [{}, STREAMED], ids=["in memory", "streamed"])
def test_small_groups_are_named(settings):
    rows = draw(ring(20), 900, np.random.default_rng(0))
    with dask.config.set(settings):
        with pytest.raises(dg.InputError, match="'rare'"):
            dg.fit_groups(rows, ["rare"] * 2 + ["common"] * 898)
        with pytest.warns(dg.DataWarning, match="'rare': 15 samples are few"):
            dg.fit_groups(rows, ["rare"] * 15 + ["common"] * 885)


def test_bad_groups_are_refused():
    rows, groups = two_groups(50)
    for bad, message in ((groups[1:], "length 99"), (0 * groups, "at least two")):
        with pytest.raises(dg.InputError, match=message):
            dg.compare_groups(rows, bad)


def test_the_command_line_and_the_pictures(run):
    from matplotlib.figure import Figure

    rows, groups = two_groups(400)
    frame = pd.DataFrame(rows).add_prefix("x").assign(arm=np.array(["ill", "well"])[groups])
    frame.to_csv("data.csv", index=False)
    assert run("fit-groups data.csv --groups arm --output model.zarr")[0] == 0
    assert run("compare-groups data.csv --groups arm --output tests.csv")[0] == 0
    model, table = dg.load("model.zarr"), pd.read_csv("tests.csv")
    xr.testing.assert_allclose(model.precision, dg.fit_groups(frame, "arm").precision)
    assert list(table) == ["source", "target", "ill", "well", "p_value", "q_value"]
    assert tuple(table.iloc[0, :2]) == ("x3", "x4")
    assert run("report model.zarr --data data.csv --groups arm --output report.html")[0] == 0
    assert dg.plot.differences(model, table, ax=Figure().subplots()).collections
