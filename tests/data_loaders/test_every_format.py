"""A panel that is written in any layout and format reads back as the same panel."""

import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import xarray as xr

from panelzoo import load_choices, load_offers, load_purchases, load_shares


def zipped(table, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("data/table.csv", table.to_csv(index=False))


def titled(table, path):
    table.to_excel(buffer := io.BytesIO(), index=False, startrow=2, startcol=1)
    path.write_bytes(buffer.getvalue())


FORMATS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "european.csv": lambda table, path: table.to_csv(
        path, index=False, sep=";", decimal=",", encoding="utf-16"
    ),
    "floats.csv": lambda table, path: table.apply(lambda c: c * 1.0 if c.dtype == int else c).to_csv(path),
    "tsv.gz": lambda table, path: path.write_bytes(
        gzip.compress(table.to_csv(index=False, sep="\t").encode())
    ),
    "zip": zipped,
    "xlsx": titled,
    "parquet": lambda table, path: table.to_parquet(path),
    "dta": lambda table, path: table.to_stata(path, write_index=False, version=118),
    "sav": lambda table, path: pyreadstat.write_sav(table, str(path)),
    "xpt": lambda table, path: pyreadstat.write_xport(table, str(path)),
}


def wide(table, keys, header):
    table = table.pivot(index=keys, columns="brand")
    return table.set_axis([header.format(*parts) for parts in table.columns], axis=1).reset_index()


def layouts(rng):
    """Yields each kind's loader, its clean table, and the same data laid out otherwise, with the settings."""
    brands = np.array(["1", "2", "10"])
    grid = pd.MultiIndex.from_product(
        [[1, 2, 30], [1, 2, 3], brands], names=["household", "occasion", "brand"]
    )
    picks = rng.integers(3, size=9)
    long = grid.to_frame(index=False).assign(
        price=rng.integers(50, 999, 27) / 100, deal=rng.permutation(27) % 2
    )
    choices = long.assign(chosen=np.eye(3, dtype=int)[picks].ravel())
    yield load_choices, choices, choices.sample(frac=1, random_state=rng), {}
    yield load_choices, choices, choices.drop(columns="occasion"), {}
    for header in ("{0}_{1}", "{0}{1}"):
        yield (
            load_choices,
            choices,
            wide(long, ["household", "occasion"], header).assign(choice=brands[picks]),
            {},
        )
    lettered = {"brand": {"1": "a", "2": "b", "10": "c"}}
    coded = wide(long.replace(lettered), ["household", "occasion"], "{1}_{0}").assign(choice=picks + 1)
    yield load_choices, choices.replace(lettered), coded, {"choice_codes": {1: "a", 2: "b", 3: "c"}}

    shares = long.rename(columns={"household": "market", "occasion": "week"}).assign(
        sales=rng.integers(1, 99, 27)
    )
    yield load_shares, shares, shares.sample(frac=1, random_state=rng), {}
    yield load_shares, shares, wide(shares, ["market", "week"], "{0}{1}"), {}
    offers = (
        long[::3]
        .drop(columns=["brand", "deal"])
        .assign(price_best=rng.integers(50, 999, 9) / 100, response=picks % 2)
    )
    yield load_offers, offers, offers.sample(frac=1, random_state=rng), {}
    days = pd.Timestamp("2022-12-20") + pd.to_timedelta(rng.permutation(27), "D")
    log = long[["household", "brand"]].assign(date=days)
    yield load_purchases, log, log.sample(frac=1, random_state=rng), {}


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "ending"), list(enumerate(FORMATS)))
def test_every_layout_in_every_format(tmp_path, seed, ending):
    path = tmp_path / f"table.{ending}"
    for load, clean, table, own in layouts(np.random.default_rng(seed)):
        FORMATS[ending](table.reset_index(drop=True), path)
        xr.testing.assert_equal(load(path, **own), load(clean))
