"""Sampling one specification on one panel, afresh or on from an earlier run."""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import cast

import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from panelzoo.catalogue import MODELS
from panelzoo.data_loaders.panels import with_notes
from panelzoo.diagnostics.divergences import (
    diverged_since,
    divergences_of,
    start_afresh,
    too_many_divergences,
)
from panelzoo.errors import FailedWrite, InputError, listing
from panelzoo.inference import interrupts, paths
from panelzoo.inference.density import Density
from panelzoo.inference.draw_sets import whole_draws
from panelzoo.inference.driver import Driver
from panelzoo.inference.graphs import dims_of, log_density, require_double_precision
from panelzoo.inference.guard import GraphMismatch, NoSteps, value_of
from panelzoo.inference.memory import Estimate, with_household_thinning
from panelzoo.inference.moves import Target
from panelzoo.inference.nuts import Nuts
from panelzoo.inference.progress import Reporter
from panelzoo.inference.sampling import Sampling, sample, with_first_round
from panelzoo.inference.targets import first_that_fits
from panelzoo.runs import storage
from panelzoo.runs.audit import data_read_by
from panelzoo.runs.folder import has, require_writable
from panelzoo.runs.run import FIRST_DENSITY, Run
from panelzoo.runs.saving import Saver
from panelzoo.runs.specification import Specification
from panelzoo.runs.storage import Record, total

_FIXED_ONCE_BEGUN = ("chains", "thin", "household_thin")
_LASTING = ("notice", "smaller_steps", "divergences_uncounted")  # of a record, for any further draws too


class Job:
    """Making one builds the graph and raises whatever can be known before sampling."""

    def __init__(
        self, specification: Specification, panel: xr.Dataset, settings: Sampling, earlier: Run | None = None
    ) -> None:
        file, self.specification, self.earlier = specification.model, specification, earlier
        require_double_precision()
        if earlier:
            earlier.require_trust()
        sample = file.family.fitted(panel, specification.options)
        tensors, self.graph = specification.fitted_graph(sample)
        if not isinstance(self.graph, pm.Model) or not self.graph.free_RVs:
            raise InputError(
                f"{file.module.__file__}: `build` must return a pm.Model with a variable to estimate."
            )
        if panel.sizes["w"] and not data_read_by(self.graph) & {"traits", "household_traits"}:
            hint = " To let the traits shift the coefficients, pass --trait-effects."
            offered = hasattr(specification.options, "trait_effects")
            panel = with_notes(panel, f"{file.name} does not use --w.{hint * offered}")
        try:
            self.panel, self.density = panel, Density(self.graph, tensors.unit_of_row)
        except InputError as error:
            if isinstance(error.__cause__, Exception):
                raise specification.explained(error.__cause__, sample) from error
            raise
        file.family.check_graph(tensors, self.graph)
        self.record: Record = {
            "data_hash": file.family.fingerprint(panel),
            "versions": storage.package_versions(),
        }
        if earlier:
            thin = settings.household_thin or earlier.sampling.household_thin or 1
            settings = replace(settings, household_thin=thin)
            self._require_the_same(earlier, settings)
            self.record |= cast(Record, {key: own for key, own in earlier.record.items() if key in _LASTING})
        self.settings = with_household_thinning(with_first_round(settings, self.density.size), self.density)
        self.estimate = Estimate.of(panel, self.density, self.settings)
        self._kept_divergences = too_many_divergences(earlier.tree) if earlier else ""
        # The target acceptance that advice has to improve on.
        diverged = earlier.verdict if earlier and self._kept_divergences else settings
        self._diverged_at = diverged.target_accept
        self._first_density: dict[int, float] = {}
        self._wanted = settings.sampler
        if earlier:  # an earlier release may have had steps for a graph that now has none
            self._wanted = "nuts" if earlier.record["sampler"] == "nuts" else "auto"
        self._rehearse_saving()

    def _rehearse_saving(self) -> None:
        """Names and labels that the files cannot hold would otherwise show only after sampling."""
        numbers = [name for name, own in self.panel.items() if own.dtype.kind in "biuf"]
        draws = self.density.new_store(1, 1).dataset
        parts: dict[str, Callable[[], object]] = {
            "model's variables": lambda: storage.to_netcdf(xr.DataTree.from_dict({"posterior": draws()})),
            "data": lambda: storage.to_netcdf(self.panel.drop_vars(numbers)),
            "settings": lambda: storage.to_json(self.specification.manifest()).encode(),
        }
        for part, encode in parts.items():
            try:
                encode()
            except (ValueError, TypeError, AttributeError, KeyError) as error:
                raise InputError(
                    f"The run could not be saved, because of a name, label or value in the {part}: "
                    f"{str(error).splitlines()[0].rstrip('.')}. Change it to plain text or a number."
                ) from error

    def _require_the_same(self, earlier: Run, settings: Sampling) -> None:
        old, new = earlier.specification, self.specification
        # Hashed again, since an older release may have hashed fewer parts.
        saved_hash = new.model.family.fingerprint(earlier.panel)
        differences = [part for part, own in self.record["data_hash"].items() if saved_hash.get(part) != own]
        # A release may reword a built-in model's file, but then has to leave its density alone.
        if old.model.code != new.model.code and not (
            new.model.name in MODELS and earlier.has_density_of(self.graph)
        ):
            differences.append("the model file")
        saved, wanted = old.manifest(), new.manifest()
        for part in ("priors", "options", "design"):
            differences += [
                name for name, own in wanted[part].items() if not storage.alike(saved[part].get(name), own)
            ]
        differences += [
            n for n in _FIXED_ONCE_BEGUN if (getattr(earlier.sampling, n) or 1) != getattr(settings, n)
        ]
        if differences:
            raise InputError(
                f"{earlier.folder or 'The run'} cannot go on with other data or settings, and differs in "
                f"{', '.join(differences[:5])}. Choose another --out, or pass --overwrite to start again. "
                "`panelzoo extend` goes on with the run's own data and settings."
            )
        _ = earlier.model  # refused if the code behind the graph has changed

    @cached_property
    def _observed(self) -> xr.Dataset:
        model = self.graph
        return xr.Dataset(
            {rv.name: (dims_of(model, rv), value_of(model.rvs_to_values[rv])) for rv in model.observed_RVs}
        )

    def _run_of(self, tree: xr.DataTree, record: Record) -> Run:
        attrs = tree["posterior"].attrs
        if attrs["thin"] not in self._first_density:  # only thinning changes the first draw
            first = whole_draws(tree).isel(chain=0, draw=0)
            self._first_density[attrs["thin"]] = log_density(self.graph, first)
        attrs[FIRST_DENSITY] = self._first_density[attrs["thin"]]
        tree["observed_data"] = self._observed
        if moments := self.density.expansion.paths.dataset():
            tree[paths.GROUP] = moments
        if self.earlier and self._kept_divergences:
            since = self.settings.target_accept if diverged_since(self.earlier.tree, tree) else 0.0
            record = record | {"diverged_at": max(self._diverged_at, since)}
        kind = self.specification.model.family.FamilyRun
        return kind(self.specification, self.panel, tree, self.settings, self.record | record)

    def _sample(self, reporter: Reporter, saver: Saver | None) -> Run:
        began, earlier, expansion = time.perf_counter(), self.earlier, self.density.expansion
        with reporter.compiling(f"Preparing {self.specification.model.name}"):
            sampler = self.best_sampler(reporter)
        before = [earlier.record["seconds"]] if earlier and "seconds" in earlier.record else []
        compiled, cpu = time.perf_counter(), time.process_time()
        self._forget_draws()
        expansion.household_thin = self.settings.household_thin or 1
        if earlier:
            sampler.continue_from(whole_draws(earlier.tree))
            if self.record.get("smaller_steps"):
                sampler.take_smaller_steps()
            if paths.GROUP in earlier.tree:
                expansion.paths.restore(earlier.tree[paths.GROUP].to_dataset())

        def run_of(tree: xr.DataTree) -> Run:
            seconds = {"compile": compiled - began, "sampling": time.perf_counter() - compiled}
            seconds["sampling_cpu"] = time.process_time() - cpu
            return self._run_of(tree, {"sampler": sampler.name, "seconds": total([*before, seconds])})

        def watch(so_far: Callable[[], xr.DataTree | None], now: bool) -> None:
            if saver:
                saver.checkpoint(lambda: None if (tree := so_far()) is None else run_of(tree), now)

        each, tree = expansion.bytes_kept(expansion.household_thin), earlier.tree if earlier else None
        on_second_try = partial(self._try_again, sampler, reporter)
        return run_of(sample(sampler, self.settings, reporter, each, tree, watch, on_second_try))

    def _forget_draws(self) -> None:
        self._first_density, self.density.expansion.paths = {}, paths.PathMoments()

    def _try_again(self, sampler: Nuts | Driver, reporter: Reporter, divergences: str) -> None:
        self._forget_draws()
        sampler.take_smaller_steps()
        self.record["smaller_steps"] = True
        notice = (
            f"The first round of draws was spoilt ({divergences}), so it counts as warm-up. "
            "The draws after it take smaller steps."
        )
        self.record["notice"] = f"{self.record.get('notice', '')} {notice}".strip()
        reporter.say(notice)

    def _warn_of_kept_divergences(self, reporter: Reporter) -> None:
        if self.earlier and (divergences := self._kept_divergences):
            problem = (
                f"the draws so far have {divergences}, so this run cannot converge however long it goes on"
                if divergences_of(self.earlier.tree)
                else f"in the draws so far {divergences}. They may miss part of the posterior, and will be kept"
            )
            reporter.say(f"Warning: {problem}. {start_afresh(self._diverged_at)}.")

    def _give_up_steps(self, mismatch: GraphMismatch, reporter: Reporter) -> None:
        problem = f"The custom steps do not fit this graph: {mismatch}."
        if self._wanted == "gibbs":
            raise InputError(f"{problem} Use --sampler auto or nuts, and start again.") from mismatch
        if not isinstance(mismatch, NoSteps):
            self.record["notice"] = f"{problem} All variables go to NUTS."
            reporter.say(self.record["notice"])
        self._wanted = "nuts"

    def _note_samplers(self, target: Target, reporter: Reporter) -> None:
        rest = [variable.name for variable in target.rest]
        kept = [variable.name for variable in self.graph.free_RVs if variable.name not in rest]
        self.record["samplers"] = {target.name: kept} | ({"general step": rest} if rest else {})
        if rest:
            notice = (
                f"A general gradient step takes {listing(rest, 30)}, which the custom steps were not written for. "
                f"They keep {listing(kept, 30)}, whose density they still match."
            )
            self.record.setdefault("notice", notice)  # a resumed run's may go on to tell of a second try
            reporter.say(notice)

    def best_sampler(self, reporter: Reporter) -> Nuts | Driver:
        """The model's own steps or the engine, where they provably fit its graph, and otherwise NUTS."""
        if self._wanted != "nuts":
            try:
                guard = first_that_fits(self.graph, [self.specification.model.entry.steps], self.density.logp)
                self._note_samplers(guard.target, reporter)
                return Driver(self.density, guard, self.settings, reporter)
            except GraphMismatch as mismatch:
                self._give_up_steps(mismatch, reporter)
        self.record["samplers"] = {"nuts": [variable.name for variable in self.graph.free_RVs]}
        return Nuts(self.density, self.settings, reporter)

    def _with_best_sampler(self, reporter: Reporter, saver: Saver | None) -> Run:
        try:
            return self._sample(reporter, saver)
        except GraphMismatch as mismatch:  # found only at the chains' own draws
            self._give_up_steps(mismatch, reporter)
        return self._sample(reporter, saver)

    def run(
        self, reporter: Reporter, folder: Path | None = None, overwrite: bool = False, report: bool = True
    ) -> Run:
        if folder:
            require_writable(folder)
        self.estimate.require(self.settings, folder)
        saving = overwrite, self.earlier is not None, self.settings.save_every, reporter
        saver = Saver(folder, *saving, bool(self._kept_divergences), self._diverged_at) if folder else None
        if (thin := self.settings.household_thin or 1) > 1:
            reporter.say(f"Note: households' own parameters are kept for one draw in {thin}.")
        # Chains are the parallelism; BLAS threads on small matrices only compete with them.
        with threadpool_limits(1), interrupts.safe_interrupts():
            interrupts.last_words[:] = [saver.where] if saver else []
            try:
                self._warn_of_kept_divergences(reporter)
                if self.earlier and self.earlier.is_enough_for(self.settings):
                    run = self.earlier
                    if not self._kept_divergences:
                        reporter.say(self._why_no_more(run))
                else:
                    run = self._with_best_sampler(reporter, saver)
                if saver:
                    self._keep(run, saver, report)
            except (KeyboardInterrupt, OSError) as error:
                if saver and (where := saver.where()):
                    error.add_note(where)
                raise
        return run

    def _why_no_more(self, run: Run) -> str:
        if run.verdict.mixed or run.verdict.modes or self.settings.chains == 1:
            return "The run needs no more draws."
        flag = "--max-draws" if self.settings.open_ended else "--draws"
        return f"The run has as many draws as {flag} allows. Raise that to go on."

    def _keep(self, run: Run, saver: Saver, report: bool) -> None:
        """The draws go first, so that nothing after them can lose them. A failed write does not cost the run."""
        if run is not self.earlier or not has(saver.folder, "summary.csv"):
            run.failed_write = saver.secure(run)
        if report and not run.failed_write and not has(saver.folder, "report.html"):
            saver.reporter.say("Scoring and writing the report.")
            try:
                run.report()
            except OSError as error:
                reason = error.strerror or error
                run.failed_write = f"Cannot write the report: {reason}. The draws are safe in {run.folder}"
        if run.failed_write:
            warnings.warn(run.failed_write, FailedWrite, stacklevel=4)
