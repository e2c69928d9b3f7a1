import warnings

import pytest

from distglasso import DataWarning


@pytest.fixture(autouse=True)
def no_unexpected_data_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        warnings.filterwarnings("ignore", module="zarr")
        yield
