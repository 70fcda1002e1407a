"""A saved model file that inherits a built-in model's options keeps the model from before an option existed."""

import pytest
from checks import SMALL_LEARNING

import panelzoo
from panelzoo.runs.specification import Specification
from panelzoo.workflows.fitting import prepare


@pytest.mark.parametrize(
    ("model", "size", "option", "before"),
    [
        ("learning", SMALL_LEARNING, "gaps", "ignored"),
        ("purchase-timing", {"households": 10, "weeks": 15}, "inclusive_tastes", False),
    ],
)
def test_an_option_that_a_run_did_not_save_has_its_earlier_value(model, size, option, before):
    now = prepare(model, panelzoo.simulate(model, **size)[0])[0]
    saved = now.manifest()
    assert saved["options"].pop(option) != before
    del saved["reading"]["leavers"]
    reopened = Specification.of(saved, now.model)
    assert getattr(reopened.options, option) == before and reopened.reading.leavers == "ignored"
