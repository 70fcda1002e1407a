"""A fitted model: its draws, its data and settings, and what can be asked of it."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from inspect import signature
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
import pymc as pm
import xarray as xr

from panelzoo.data_loaders.table import Source
from panelzoo.diagnostics.convergence import Verdict, judge, modes_of, summarise
from panelzoo.diagnostics.doubts import doubts_about
from panelzoo.diagnostics.prior_conflict import spreads_held_up
from panelzoo.diagnostics.report import write_report
from panelzoo.diagnostics.tables import to_csv
from panelzoo.errors import InputError
from panelzoo.inference import storage
from panelzoo.inference.draw_sets import whole_draws
from panelzoo.inference.graphs import log_density
from panelzoo.inference.machine import machine_memory
from panelzoo.inference.prior_check import PriorCheck
from panelzoo.inference.sampling import Sampling, draws_wanted
from panelzoo.registry import ModelFile, file_error, saved_model
from panelzoo.settings import make, names_of

Folder = str | PathLike[str]
FIRST_DENSITY = "log_density_of_first_draw"


@dataclass(frozen=True)
class Specification:
    """Everything that defines the graph."""

    model: ModelFile
    priors: Any
    options: Any
    reading: Any  # the family's data settings
    design: Any  # what the fitted sample fixes, such as scales

    @classmethod
    def of(cls, manifest: dict[str, Any], model: ModelFile) -> "Specification":
        options = manifest["options"]
        # A file saved before format 3 may import its options from a built-in model, which has since gained one.
        if "first_purchase" in names_of(model.module.Options):
            options = {"first_purchase": "given"} | options
        return cls(
            model,
            make(model.module.Priors, manifest["priors"], "prior"),
            make(model.module.Options, options),
            make(model.family.Reading, manifest["reading"]),
            make(model.family.Design, manifest["design"]),
        )

    def manifest(self) -> dict[str, Any]:
        parts = {part: asdict(getattr(self, part)) for part in ("priors", "options", "reading", "design")}
        return {"model": self.model.name, **parts}

    def graph(self, panel: xr.Dataset) -> tuple[Any, pm.Model]:
        """The tensors of `panel`, and the model built on them."""
        data = self.model.family.graph_data(panel, self.design)
        try:
            return data, self.model.module.build(data, self.priors, self.options)
        except InputError:
            raise
        except Exception as error:
            raise file_error(error, self.model.module.__file__) from error


@dataclass(repr=False)
class Run:
    specification: Specification
    panel: xr.Dataset  # all the data, held-out part included
    tree: xr.DataTree  # what ArviZ reads
    sampling: Sampling
    record: dict[str, Any] = field(default_factory=dict)  # versions, data hashes, sampler, timings
    folder: Path | None = None

    def __repr__(self) -> str:
        return f"<Run of {self.name} on {self.panel.attrs['source']}. {self.verdict}>"

    @property
    def name(self) -> str:
        return self.specification.model.name

    @property
    def family(self) -> Any:
        return self.specification.model.family

    @cached_property
    def chains(self) -> Any:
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
        density = log_density(model, whole_draws(self.tree).isel(chain=0, draw=0))
        # Format 1 has it in the record.
        saved = self.tree["posterior"].attrs.setdefault(
            FIRST_DENSITY, self.record.get(FIRST_DENSITY, density)
        )
        return math.isclose(density, saved, rel_tol=1e-5, abs_tol=0.02)

    @cached_property
    def model(self) -> pm.Model:
        """The graph that was sampled. Refused if the code that it is built from has since changed it."""
        model = self.specification.graph(self.fitted_panel)[1]
        if not self.has_density_of(model):
            raise InputError(
                f"{self.folder or 'This run'} was fitted with another graph than its model file builds now: "
                "code that the file imports has changed. Its draws still open; to predict, fit it again."
            )
        return model

    def graph(self, panel: xr.Dataset) -> tuple[Any, pm.Model]:
        """The tensors of another panel, and the sampled model built on them."""
        _ = self.model
        return self.specification.graph(panel)

    @cached_property
    def verdict(self) -> Verdict:
        return judge(self.tree, self.sampling.workers)

    @cached_property
    def prior_warnings(self) -> list[str]:
        """Where an inverse Wishart prior, and not the data, may be setting a spread."""
        return spreads_held_up(self.model, self.posterior)

    @cached_property
    def prior_check(self) -> PriorCheck:
        return PriorCheck(self)

    def sensitivity(self) -> pd.DataFrame:
        """How much each population parameter owes to the priors, by power scaling."""
        return self.prior_check.table.copy()

    @property
    def is_scored(self) -> bool:
        return "scores" in vars(self) or bool(self.folder and (self.folder / "scores.nc").exists())

    @property
    def warnings(self) -> list[str]:
        """Every doubt about this run, as sentences that say what is wrong and what to try."""
        return doubts_about(self)

    @cached_property
    def scores(self) -> xr.DataTree:
        """Pointwise scores in the groups `loo` and `holdout`, and the predictive `checks`."""
        if self.folder and (self.folder / "scores.nc").exists():
            return storage.read_netcdf(self.folder / "scores.nc")
        return self.family.score(self)

    @cached_property
    def _summary(self) -> pd.DataFrame:
        draws = self.tree["posterior"].to_dataset()
        if not (modes := modes_of(self.tree)):
            return summarise(draws, threads=self.sampling.workers)
        return pd.concat(
            {k: summarise(draws.isel(chain=list(own))) for k, own in enumerate(modes, 1)}, names=["mode"]
        )

    def summary(self) -> pd.DataFrame:
        """The population parameters, in the units of the data; by mode, if the chains sit in several."""
        return self._summary.copy()

    def _ask(self, question: str, *args: Any, **settings: Any) -> Any:
        if not hasattr(self.family, question):
            raise InputError(f"{self.name} does not offer {question}.")
        answer = getattr(self.family, question)
        try:
            signature(answer).bind(self, *args, **settings)
        except TypeError as error:
            raise InputError(f"{question} of {self.name}: {error}.") from None
        return answer(self, *args, **settings)

    def predict(self, data: Source, **settings: Any) -> pd.DataFrame:
        """Predictions for new data, for known and unseen households alike."""
        return self._ask("predict", data, **settings)

    def elasticities(self, *args: Any, **settings: Any) -> xr.DataArray:
        """Draws of the own and cross elasticities of the shares."""
        return self._ask("elasticities", *args, **settings)

    def what_if(self, *args: Any, **settings: Any) -> pd.DataFrame:
        """Shares under a scenario, beside the shares without it."""
        return self._ask("what_if", *args, **settings)

    def willingness_to_pay(self, price: str | None = None) -> pd.DataFrame:
        """What each brand and covariate is worth in units of the price."""
        return self._ask("willingness_to_pay", price)

    def target(self, brand: str, **settings: Any) -> pd.DataFrame:
        """Who should get which discount on `brand`. `settings` are the flags of `panelzoo target`."""
        return self._ask("target", brand, **settings)

    def policies(self, brand: str, **settings: Any) -> pd.DataFrame:
        """The incremental revenue per household of blanket, household and individual coupons."""
        return self._ask("policies", brand, **settings)

    def forecast(self, weeks: int = 4, **settings: Any) -> pd.DataFrame:
        """Market shares in the coming weeks, or each household's chance of buying in them."""
        return self._ask("forecast", weeks, **settings)

    def responses(self, **settings: Any) -> xr.Dataset:
        """Draws of the paths of market shares or spells after temporary and permanent changes."""
        return self._ask("responses", **settings)

    def promotion(self, x: str, **settings: Any) -> xr.Dataset:
        """Draws of the weekly purchase rate around a one-week change of `x`."""
        return self._ask("promotion", x, **settings)

    def curves(self, **settings: Any) -> xr.Dataset:
        """Draws of a typical spell's hazard and survival."""
        return self._ask("curves", **settings)

    def valuations(self, household: str | None = None) -> xr.Dataset:
        """The posterior mean and sd of the valuation paths, of one household or all."""
        return self._ask("valuations", household)

    def discounting(self, **settings: Any) -> xr.DataArray:
        """Draws of how much of a surprise enters each household's valuation of each brand."""
        return self._ask("discounting", **settings)

    def rank(self, offer: Mapping[str, float], **settings: Any) -> pd.DataFrame:
        """Households by their chance of accepting an offer."""
        return self._ask("rank", offer, **settings)

    def rule_probabilities(self, **settings: Any) -> xr.Dataset:
        """Each decision's probability of each rule, before and after its response."""
        return self._ask("rule_probabilities", **settings)

    def rule_response(self, w: str, **settings: Any) -> xr.DataArray:
        """Draws of each rule's probability as `w` varies."""
        return self._ask("rule_response", w, **settings)

    def log_likelihood(self, **settings: Any) -> xr.DataArray:
        """(chain, draw, obs), as ArviZ wants it. Computed on request, since it is large."""
        sizes = self.posterior.sizes
        size = 8 * sizes["chain"] * sizes["draw"] * self.fitted_panel.sizes["obs"]
        if 2 * size > machine_memory():
            raise InputError(
                f"The log likelihoods would take {size / 1e9:.0f} GB. `run.scores` holds LOO and "
                "WAIC, computed in chunks."
            )
        return self._ask("log_likelihood", **settings)

    def is_enough_for(self, sampling: Sampling) -> bool:
        return not self.verdict.unfinished and not draws_wanted(sampling, self.tree)

    def _write_draws(self, folder: Path) -> None:
        manifest = {"format_version": storage.FORMAT_VERSION, **self.specification.manifest()}
        manifest |= {"sampling": asdict(self.sampling), "record": self.record}
        storage.write_netcdf(folder / "posterior.nc", self.tree)
        storage.write_text(folder / storage.MANIFEST, storage.to_json(manifest))
        if not self.tree["posterior"].attrs.get("unfinished"):
            storage.write_text(folder / "summary.csv", to_csv(self.summary()))

    def save(self, folder: Folder, overwrite: bool = False) -> Path:
        """Save the draws, data and settings. `report` adds the scores, tables and report."""
        folder = Path(folder)
        storage.check_destination(folder, overwrite)
        if FIRST_DENSITY not in self.tree["posterior"].attrs:
            _ = self.model  # records the density by which the graph is recognised later
        with storage.replacing_folder(folder) as draft:
            storage.write_netcdf(draft / "panel.nc", self.panel)
            storage.write_text(draft / "model.py", self.specification.model.source)
            self._write_draws(draft)
        self.folder = folder
        return folder

    def update(self, folder: Path) -> None:
        """Put these draws in the place of this run's earlier ones, and drop what was derived from those."""
        storage.remove_derived(folder)
        self._write_draws(folder)
        self.folder = folder

    def report(self, folder: Folder | None = None) -> Path:
        """Write `report.html` and `tables/`, by default into the run's own folder."""
        if self.folder and not (self.folder / "scores.nc").exists() and folder is None:
            storage.write_netcdf(self.folder / "scores.nc", self.scores)
        if (destination := folder or self.folder) is None:
            raise InputError("This run has not been saved. Give the report a folder.")
        return write_report(self, Path(destination))


def load_run(folder: Folder) -> Run:
    """Open a saved run. Its `model.py` is executed unless it is the installed model's own text."""
    folder = Path(folder)
    manifest = storage.read_manifest(folder)
    specification = Specification.of(manifest, saved_model(manifest["model"], folder / "model.py"))
    panel = storage.read_netcdf(folder / "panel.nc").to_dataset()
    tree = storage.read_netcdf(folder / "posterior.nc")
    return Run(specification, panel, tree, make(Sampling, manifest["sampling"]), manifest["record"], folder)
