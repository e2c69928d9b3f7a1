"""The plain call raises γ where its first stage would explain outliers as correlation."""

import distglasso as dg
from distglasso._statistics.methods import gamma_cap
from tests import paper_loop as paper


def test_outliers_in_a_few_of_many_features_stay_out():
    data = dg.simulate(4000, 150, contamination=0.1, shift=2.7)
    with_the_cap = dg.fit(data, 0.03, gamma=gamma_cap(150))
    model = dg.fit(data)
    assert with_the_cap.contamination < 0.05 and model.gamma > 1.2 * gamma_cap(150)
    assert abs(model.contamination - data["outlier"].mean()) < 0.02
    assert paper.f1(model, data) > 0.7 and model.notes == ""


def test_clean_data_keeps_the_cap():
    assert dg.fit(dg.simulate(1000, 30)).gamma == gamma_cap(30)
