"""The London Passenger Mode Choice trips (Hillel, Elshafie and Jin, 2018), from the user's own copy."""

import pandas as pd

from panelzoo.data_loaders.files.table import Source, Table

_COLUMNS = {  # by mode: hours, and pounds
    "walk": ("dur_walking", None),
    "cycle": ("dur_cycling", None),
    "pt": ("dur_pt_total", "cost_transit"),
    "drive": ("dur_driving", "cost_driving_total"),
}
_ROLES = {"household": "household_id", "member": "person_n", "choice": "travel_mode"}


def london_trips(
    source: Source, traits: list[str] | None = None, notes: list[str] | None = None
) -> pd.DataFrame:
    """A wide choice table with `time` and `cost`, each household's trips in order of departure."""
    table = Table(source)
    trips = pd.DataFrame({role: table.labels(table.require(column)) for role, column in _ROLES.items()})
    table.refuse(
        table.require("travel_mode"),
        ~trips["choice"].isin(_COLUMNS).to_numpy(),
        "{} is not a mode of travel.",
    )
    for mode, (time, cost) in _COLUMNS.items():
        trips[f"time.{mode}"] = table.numbers(table.require(time))
        trips[f"cost.{mode}"] = table.numbers(table.require(cost)) if cost else 0.0
    for trait in traits or []:
        trips[trait] = table.numbers(table.require(trait))
    when = ["travel_year", "travel_month", "travel_date", "start_time_linear", "person_n", "trip_n"]
    order = pd.DataFrame({column: table.numbers(table.require(column)) for column in when})
    together = int(order[when[:4]].assign(household=trips["household"]).duplicated().sum())
    if notes is not None:
        notes += [
            *table.notes,
            f"In the whole file, {together:,} trip(s) start with another of the household: ordered by person.",
        ]
    trips = trips.loc[order.sort_values(when, kind="stable").index]
    return trips.assign(occasion=trips.groupby("household").cumcount() + 1).reset_index(drop=True)
