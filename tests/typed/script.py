"""A researcher's script. `make lint` has mypy check it; it is never run."""

from typing import assert_type

import pandas as pd
import xarray as xr

import panelzoo

choice = assert_type(panelzoo.fit("probit", "cracker", draws=100), panelzoo.ChoiceRun)
assert_type(choice.what_if(scale={"price": 0.9}), pd.DataFrame)
assert_type(choice.elasticities("price"), xr.DataArray)
assert_type(panelzoo.extend(choice), panelzoo.ChoiceRun)
assert_type(panelzoo.fit("duration", "yogurt").curves(weeks=3), xr.Dataset)
assert_type(panelzoo.fit("mine.py", "cracker"), panelzoo.Run)
assert_type(panelzoo.compare("a", "b"), pd.DataFrame)
assert_type(panelzoo.load_run("a").predict("new.csv", decimal=","), pd.DataFrame)
assert_type(panelzoo.load_run("a").warnings, list[str])
assert_type(panelzoo.load_run("a", panelzoo.ShareRun).forecast(4), pd.DataFrame)

# An ignore that is not needed is an error, so these mistakes must be caught.
choice.forecast(4)  # type: ignore[attr-defined]
choice.what_if(scales={"price": 0.9})  # type: ignore[call-arg]
wrong: int = choice.summary()  # type: ignore[assignment]
