"""Targeting from plain settings."""

from os import PathLike
from typing import Any

import pandas as pd

from panelzoo.families.choice.targeting import campaigns
from panelzoo.families.choice.targeting.coupons import Coupon, coupon_response
from panelzoo.runs.reopening import read_run
from panelzoo.runs.run import Folder, Run
from panelzoo.settings import make, share_out
from panelzoo.writing import as_path


def _shopper_run(run: Run, shopper: Run | Folder | None) -> Run | None:
    if isinstance(shopper, str | PathLike):
        return read_run(as_path(shopper), run.specification.model.other)
    return shopper


def target(run: Run, brand: str, shopper: Run | Folder | None = None, **settings: Any) -> pd.DataFrame:
    coupon, campaign = share_out({"brand": brand, **settings}, Coupon, campaigns.Campaign)
    return campaigns.target(run, coupon, campaign, _shopper_run(run, shopper))


def policies(run: Run, brand: str, shopper: Run | Folder | None = None, **settings: Any) -> pd.DataFrame:
    response = coupon_response(run, make(Coupon, {"brand": brand, **settings}))
    several = "several_members" in run.panel and run.panel["several_members"].any()
    return campaigns.policies(
        run, response, _shopper_run(run, shopper) or (campaigns.fit_shopper_model(run) if several else None)
    )
