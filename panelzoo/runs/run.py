"""A fitted model: its draws, its data and settings, and what can be asked of it."""

import copy
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack

import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib.figure import Figure

from panelzoo import writing
from panelzoo.data_loaders.files.table import Source
from panelzoo.data_loaders.panels import warnings_in
from panelzoo.diagnostics.convergence import (
    Verdict,
    judge,
    misleading_means,
    modes_of,
    summarise,
    unfinished_warm_up,
)
from panelzoo.diagnostics.divergences import hard_bounds
from panelzoo.diagnostics.scores import REFUSED, unreproduced
from panelzoo.diagnostics.sensitivity import spikes_and_slabs
from panelzoo.errors import InputError, unknown
from panelzoo.inference.draw_sets import whole_draws
from panelzoo.inference.graphs import log_density, require_double_precision
from panelzoo.inference.prior_check import PriorCheck
from panelzoo.inference.prior_conflict import spreads_held_up
from panelzoo.inference.sampling import Sampling, draws_wanted
from panelzoo.machine import machine_memory
from panelzoo.registry import Unexecuted, saved_code, write_code
from panelzoo.reports.page import style
from panelzoo.reports.tables import to_csv
from panelzoo.runs import storage
from panelzoo.runs.family import QUESTIONS, Family, NotOffered, question
from panelzoo.runs.folder import (
    Manifest,
    adding,
    check_destination,
    is_run,
    read_manifest,
    saving,
    sole_writer,
)
from panelzoo.runs.migrations import overflown_density
from panelzoo.runs.reporting import (
    Findings,
    figures_of,
    is_of_a_report,
    notebook_summary,
    write_report,
    write_summary_page,
)
from panelzoo.runs.specification import Specification, settings_behind
from panelzoo.runs.storage import FIRST_DENSITY, Record
from panelzoo.settings import Names, names_of, watched

Folder = str | PathLike[str]


class FileSettings(TypedDict, total=False):
    """How to read new data, where that differs from the run's own. They are the flags of `panelzoo predict`."""

    columns: Mapping[str, str]
    calendar: Source
    traits: Source
    sheet: str
    choice_codes: Mapping[str, str] | Mapping[int, str]
    censor_date: str
    same_day: Literal["merge", "keep", "error"]
    encoding: str
    decimal: Literal[".", ","]
    date_order: Literal["dmy", "mdy", "ymd"]
    accept: Names


@dataclass(repr=False)
class Run:
    """What every fitted model offers. Each family's subclass, such as `ChoiceRun`, has the rest."""

    specification: Specification
    panel: xr.Dataset  # all the data, held-out part included
    tree: xr.DataTree  # what ArviZ reads
    sampling: Sampling
    record: Record = field(default_factory=Record)
    folder: Path | None = None
    failed_write: str | None = field(default=None, init=False)  # why `fit` saved elsewhere, and where
    _saved_as: str | None = field(default=None, init=False)  # the checksum of its draws' file
    _was_scored: bool = field(default=False, init=False)  # so that damaged scores are computed again
    _priors_read: set[str] = field(default_factory=set, init=False)  # filled when `model` is built

    @cached_property
    def _probed(self) -> dict[Any, Any]:
        """What `edits.once_per_run` has found out about the graph."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        """Graphs and compiled code are left out of a pickle or a copy, and made again when needed."""
        made = {name for name in vars(self) if isinstance(getattr(type(self), name, None), cached_property)}
        return {name: value for name, value in vars(self).items() if name == "scores" or name not in made}

    def __repr__(self) -> str:
        return f"<Run of {self.name} on {self.panel.attrs['source']}. {self.verdict}>"

    def _repr_html_(self) -> str:
        return notebook_summary(self)

    @property
    def name(self) -> str:
        return self.specification.model.name

    @property
    def family(self) -> Family["Run"]:
        return self.specification.model.family

    @cached_property
    def chains(self) -> list[int] | slice:
        """Which chains results come from: all, or where they sit in different modes those of the best."""
        return list(modes[0]) if (modes := modes_of(self.tree)) else slice(None)

    @property
    def posterior(self) -> xr.Dataset:
        """Every variable; with `household_thin`, at the draws for which households' variables are kept."""
        return whole_draws(self.tree).isel(chain=self.chains)

    @property
    def fitted_panel(self) -> xr.Dataset:
        """The observations in the likelihood."""
        return self.family.fitted(self.panel, self.specification.options)

    def has_density_of(self, model: pm.Model) -> bool:
        """Whether `model` gives the first draw the log density that it had when sampled."""
        density = log_density(model, first := whole_draws(self.tree).isel(chain=0, draw=0))
        saved = self.tree["posterior"].attrs.setdefault(FIRST_DENSITY, density)
        is_saved = partial(math.isclose, saved, rel_tol=1e-5, abs_tol=0.02)
        return is_saved(density) or is_saved(overflown_density(model, first))

    @cached_property
    def model(self) -> pm.Model:
        """The graph that was sampled. Refused if the code that it is built from has since changed it."""
        self.require_trust()
        require_double_precision()
        priors = watched(self.specification.priors, self._priors_read)
        model = replace(self.specification, priors=priors).fitted_graph(self.fitted_panel)[1]
        if not self.has_density_of(model):
            raise InputError(
                f"{self.folder or 'This run'} was fitted with another graph than its model file builds now: "
                "code that the file imports has changed. Its draws still open; to predict, fit it again."
            )
        return model

    def graph(self, panel: xr.Dataset) -> tuple[Any, pm.Model]:
        """The tensors of another panel, and the sampled model built on them."""
        dims, (data, model) = self.model.named_vars_to_dims, self.specification.graph(panel)
        model.named_vars_to_dims.update({name: dims[name] for name in dims.keys() & model.named_vars.keys()})
        return data, model

    @cached_property
    def verdict(self) -> Verdict:
        """Whether the chains have converged, and if not what to do."""
        target_accept = self.record.get("diverged_at", self.sampling.target_accept)
        verdict = judge(self.tree, self.sampling.workers, target_accept)
        return replace(verdict, counts_divergences=not self.record.get("divergences_uncounted"))

    @cached_property
    def prior_warnings(self) -> list[str]:
        """Where an inverse Wishart prior, and not the data, may be setting a spread."""
        return spreads_held_up(self.model, self.posterior)

    @cached_property
    def _warnings_on_settings(self) -> list[str]:
        check, specification = self.prior_check, self.specification
        used = [name for name in names_of(specification.priors) if name in self._priors_read]
        point = {str(name): own.values for name, own in self.posterior.isel(chain=0, draw=0).items()}
        behind = partial(settings_behind, specification, self.fitted_panel, used, point=point)
        return specification.unused_priors(used) + check.warnings(self.name, behind)

    @cached_property
    def prior_check(self) -> PriorCheck:
        draws = self.tree["posterior"].to_dataset().isel(chain=self.chains)
        return PriorCheck(self.model, draws, self.posterior)

    def sensitivity(self) -> pd.DataFrame:
        """How much each population parameter owes to the priors, by power scaling."""
        return self.prior_check.table.copy()

    @property
    def is_trusted(self) -> bool:
        """False if it was opened without executing its model file, which leaves its draws, summary and scores."""
        return not isinstance(self.specification.model.module, Unexecuted)

    def require_trust(self) -> None:
        if isinstance(module := self.specification.model.module, Unexecuted):
            raise module.refusal

    @property
    def is_scored(self) -> bool:
        return "scores" in vars(self) or (self._was_scored and self.is_trusted)

    @property
    def warnings(self) -> list[str]:
        """Every doubt about this run, as sentences that say what is wrong and what to try."""
        found = [str(self.verdict)] * (not self.verdict.converged) + list(filter(None, [self.failed_write]))
        found += unfinished_warm_up(self.tree["posterior"].to_dataset()) if self.verdict.mixed else []
        if not self.is_trusted:
            return [
                *found,
                "The model file was not executed, so the checks that need its graph were not made. If you trust "
                "that file, pass --trust.",
            ]
        found += hard_bounds(self.model) if self.verdict.diverged else []
        found += spikes_and_slabs(self.model) + warnings_in(self.panel) + self.family.doubts(self)
        found += self.prior_warnings + self._warnings_on_settings + misleading_means(self._summary)
        if self.is_scored:  # scoring is costly, so the predictive checks count only once it has been done
            found += self.scores.attrs.get(REFUSED, "").splitlines() + unreproduced(self.scores)
        return found

    @cached_property
    def scores(self) -> xr.DataTree:
        """Pointwise scores in the groups `loo` and `holdout`, and the predictive `checks`."""
        self.require_trust()
        return self.family.score(self)

    @cached_property
    def _summary(self) -> pd.DataFrame:
        draws = self.tree["posterior"].to_dataset()
        if not (modes := modes_of(self.tree)):
            return summarise(draws, threads=self.sampling.workers)
        by_mode = {k: summarise(draws.isel(chain=list(own))) for k, own in enumerate(modes, 1)}
        return pd.concat(by_mode, names=["mode"])

    def summary(self) -> pd.DataFrame:
        """The population parameters, in the units of the data; by mode, if the chains sit in several."""
        return self._summary.copy()

    @cached_property
    def _findings(self) -> Findings:
        return Findings.of(self)

    def findings(self) -> pd.DataFrame:
        """The report's opening sentences by topic, with the estimate, its 95% interval and whether it is uncertain."""
        _ = self.model  # refused if the model file was not executed
        return self._findings.table()

    @cached_property
    def _figures(self) -> dict[str, Figure]:
        return dict(figures_of(self))

    @property
    def plots(self) -> list[str]:
        """The names of the report's figures, the main one first. Listing them draws them all, once."""
        return list(self._figures)

    def plot(self, name: str) -> Figure:
        """One of `plots`, as a matplotlib figure that is yours to change and save."""
        seen = []
        for own, figure in self._figures.items() if "_figures" in vars(self) else figures_of(self):
            if own == name:
                with style():
                    figure.draw_without_rendering()  # makes the ticks now, so that their labels stay plain text
                return copy.deepcopy(figure)
            seen.append(own)
        raise unknown("plot", name, seen)

    if TYPE_CHECKING:

        def predict(
            self, data: Source, *, draws: int = ..., seed: int = 0, **reading: Unpack[FileSettings]
        ) -> pd.DataFrame:
            """Predictions for new data. Every model but `shopper` has them."""

    else:

        def __getattr__(self, name: str) -> Any:
            if name in QUESTIONS:
                raise NotOffered(f"{self.name} does not offer {name}.")
            return super().__getattribute__(name)  # its own error, also one from inside a property

    @question
    def log_likelihood(self) -> xr.DataArray:
        """(chain, draw, obs), as ArviZ wants it. Computed on request, since it is large."""
        self._require_room_for_log_likelihood()
        return self.family.log_likelihood(self)

    def _require_room_for_log_likelihood(self) -> None:
        sizes = self.posterior.sizes
        size = 8 * sizes["chain"] * sizes["draw"] * self.fitted_panel.sizes["obs"]
        if 2 * size > machine_memory():
            raise InputError(
                f"The log likelihoods would take {size / 1e9:.0f} GB. `run.scores` holds LOO and "
                "WAIC, computed in chunks."
            )

    def is_enough_for(self, sampling: Sampling) -> bool:
        return not self.verdict.unfinished and not draws_wanted(sampling, self.tree)

    def _write(self, folder: Path, kept: dict[str, str], overwrite: bool) -> None:
        manifest: Manifest = {"format_version": storage.FORMAT_VERSION, **self.specification.manifest()}
        manifest |= {"sampling": asdict(self.sampling), "record": self.record}
        self.specification.model.remember()
        with saving(folder, manifest, kept) as draft:
            if "panel.nc" not in kept:
                storage.write_netcdf(draft / "panel.nc", self.panel)
            write_code(draft, self.specification.model.code)
            storage.write_netcdf(draft / "posterior.nc", self.tree)
            if not self.tree["posterior"].attrs.get("unfinished"):
                writing.write_text(draft / "summary.csv", to_csv(self.summary()))
            check_destination(folder, overwrite)  # something may have appeared there meanwhile
        self.folder, self._saved_as = folder, manifest["files"]["posterior.nc"]

    def save(self, folder: Folder, overwrite: bool = False) -> Path:
        """Save the draws, data and settings. `report` adds the scores, tables and report."""
        check_destination(folder := writing.as_path(folder), overwrite)
        if FIRST_DENSITY not in self.tree["posterior"].attrs and self.is_trusted:
            _ = self.model  # records the density by which the graph is recognised later
        self._write(folder, {}, overwrite)
        self.failed_write = None
        return folder

    def _is_of_the_same_fit(self, folder: Path, saved: Manifest) -> bool:
        """Another fit may have taken the folder since this run was opened."""
        own, hashes = self.specification.manifest(), saved["record"].get("data_hash", {})
        settings = (
            (value, own[part].get(name))
            for part in ("priors", "options")
            for name, value in saved[part].items()
        )
        return (
            saved["model"] == own["model"]
            and saved_code(folder, saved) == self.specification.model.code
            and all(storage.alike(*pair) for pair in settings)
            and all(
                hashes.get(part, value) == value for part, value in self.record.get("data_hash", {}).items()
            )
        )

    def update(self, folder: Path) -> None:
        """Put these draws in the place of this run's earlier ones, and drop what was derived from those."""
        with sole_writer(folder):
            if not self._is_of_the_same_fit(folder, saved := read_manifest(folder)):
                raise InputError(f"{folder} now holds another run. Save this one elsewhere.")
            is_current = saved["format_version"] == storage.FORMAT_VERSION
            kept = {"panel.nc": saved["files"]["panel.nc"]} if is_current else {}
            self._write(folder, kept, overwrite=True)

    def report(self, folder: Folder | None = None, *, name_households: bool = False) -> Path:
        """Write `report.html` and `tables/`, by default into the run's own folder.

        They hold no household's id, unless `name_households` asks for the tables by household.
        """
        if (destination := folder or self.folder) is None:
            raise InputError("This run has not been saved. Give the report a folder.")
        write = write_report if self.is_trusted else write_summary_page
        with sole_writer(destination := writing.as_path(destination)):
            if not is_run(destination):
                return write(self, destination, name_households)
            if read_manifest(destination)["files"].get("posterior.nc") != self._saved_as:
                raise InputError(
                    f"{destination} now holds another run, or more draws. Open it again, or name another folder."
                )
            if self.is_trusted:  # on their own, so that a failure in the report does not cost them
                with adding(destination) as draft:
                    storage.write_netcdf(draft / "scores.nc", self.scores)
            with adding(destination, lambda name: not (self.is_trusted and is_of_a_report(name))) as draft:
                page = write(self, draft, name_households)
            return destination / page.name
