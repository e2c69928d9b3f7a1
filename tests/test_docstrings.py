"""Every public function says what it takes and gives, and its example runs."""

import doctest
import inspect

import pytest

import distglasso as dg

PUBLIC = {name: getattr(dg, name) for name in [*dg.__all__, "GammaLasso"]}
PUBLIC |= {f"plot.{name}": getattr(dg.plot, name) for name in dg.plot.__all__}
FUNCTIONS = [name for name, thing in PUBLIC.items() if inspect.isfunction(thing)]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_parameters_and_result_are_described(name):
    text = inspect.getdoc(PUBLIC[name])
    assert "Parameters\n----------" in text
    assert "Returns\n-------" in text or "Yields\n------" in text


@pytest.mark.parametrize("name", [*FUNCTIONS, "GammaLasso"])
def test_the_example_runs(name, tmp_path, monkeypatch):
    import matplotlib.pyplot as plt

    plt.switch_backend("Agg")
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert attempted and not failed
