"""What defines a graph: a model file, its settings, and what the fitted sample fixes."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import pymc as pm
import pytensor
import xarray as xr

from panelzoo.blocks.choice_data import SAMPLED
from panelzoo.catalogue import MODELS
from panelzoo.data_loaders.ids import is_unlabelled
from panelzoo.data_loaders.panels import price_in
from panelzoo.datasets import default_options
from panelzoo.errors import InputError, listing
from panelzoo.inference.sampling import Sampling
from panelzoo.runs.audit import audited
from panelzoo.runs.dimensions import name_axes
from panelzoo.runs.family import Data
from panelzoo.runs.file_errors import explain
from panelzoo.runs.migrations import with_gained_settings
from panelzoo.runs.model_file import LoadedModel
from panelzoo.settings import make, names_of, share_out


@dataclass(frozen=True)
class Specification:
    """Everything that defines the graph."""

    model: LoadedModel
    priors: Any
    options: Any
    reading: Any  # the family's data settings
    design: Any  # what the fitted sample fixes, such as scales

    @classmethod
    def of(cls, manifest: dict[str, Any], model: LoadedModel) -> "Specification":
        options, reading = model.module.Options, model.family.Reading
        return cls(
            model,
            make(model.module.Priors, manifest["priors"], "prior"),
            make(options, with_gained_settings(options, manifest["options"])),
            make(reading, with_gained_settings(reading, manifest["reading"])),
            make(model.family.Design, manifest["design"]),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """A model file's classes cannot be imported by name, so it is pickled as it is saved."""
        return Specification.of, (self.manifest(), self.model)

    def manifest(self) -> dict[str, Any]:
        parts = {part: asdict(getattr(self, part)) for part in ("priors", "options", "reading", "design")}
        return {"model": self.model.name, **parts}

    def unused_priors(self, used: list[str]) -> list[str]:
        """A warning, if the researcher set priors that the graph did not read."""
        presets = [self.model.module.Priors(), getattr(self.model.module, "PAPER_PRIORS", None)]
        ignored = [
            name
            for name, value in asdict(self.priors).items()
            if name not in used and all(value != getattr(own, name) for own in presets if own)
        ]
        return [
            f"Setting {listing(ignored)} had no effect: the options, another prior or --paper leave that part out "
            f"of the model. The priors in use are {listing(used, 30)}."
        ] * bool(ignored)

    def graph(self, panel: xr.Dataset) -> tuple[Any, pm.Model]:
        """The tensors of `panel`, and the model built on them."""
        data = self.model.family.graph_data(panel, self.design)
        try:
            # PyTensor would note where each node was made, which is slow. `explained` finds the line without that.
            with pytensor.config.change_flags(traceback__limit=0):
                return data, self.model.module.build(data, self.priors, self.options)
        except InputError:
            raise
        except Exception as error:
            raise self.explained(error, panel) from error

    def explained(self, error: Exception, panel: xr.Dataset) -> InputError:
        """An error from building or evaluating the graph, at its line of the model file."""
        data, module = self.model.family.graph_data(panel, self.design), self.model.module
        explanation = explain(
            error,
            self.model.source,
            module.__file__,
            lambda: module.build(data, self.priors, self.options),
            data,
        )
        if lists := [name for name, own in asdict(self.priors).items() if isinstance(own, list)]:
            return InputError(
                f"{explanation}\nDoes {listing(lists)} have one value per covariate, brand or state?"
            )
        return explanation

    def fitted_graph(self, panel: xr.Dataset) -> tuple[Any, pm.Model]:
        """The same for the observations in the likelihood, with every axis over households or rows named so."""
        data, model = self.graph(panel.assign_attrs({SAMPLED: 1}))
        if isinstance(model, pm.Model):
            name_axes(model, panel, lambda other: self.graph(other)[1])
        return data, model

    @property
    def original(self) -> LoadedModel | None:
        """The built-in model that the file is, or is a copy of."""
        names = [name for name, entry in MODELS.items() if entry == self.model.entry]
        return self.model.other(names[0]) if names else None


def specify(
    model: LoadedModel, data: Data, settings: Mapping[str, Any], priors: Mapping[str, Any]
) -> tuple[Specification, xr.Dataset, Sampling]:
    """Check the settings and priors, and load and audit the data."""
    chosen: Any = make(model.module.Priors, priors, "prior")
    settings = default_options(data, names_of(model.module.Options)) | dict(settings)
    sampling, reading, options = share_out(settings, Sampling, model.family.Reading, model.module.Options)
    panel, design = model.family.load(data, reading, options)
    if (
        getattr(options, "state_dependence", False)
        and "state_dependence" not in settings
        and is_unlabelled(panel)
    ):
        return specify(model, data, {**settings, "state_dependence": False}, priors)
    # A table given as a setting is in the panel by now, and has no place in the run's manifest.
    tables = [name for name in ("calendar", "traits") if not isinstance(getattr(reading, name, ""), str)]
    reading = replace(reading, price=price_in(panel, reading), **dict.fromkeys(tables))
    specification, sample = (
        Specification(model, chosen, options, reading, design),
        model.family.fitted(panel, options),
    )
    in_sequence = model.entry.family == "learning" or getattr(
        options, "state_dependence", hasattr(options, "first_purchase")
    )
    return (
        specification,
        audited(panel, sample, reading, in_sequence, lambda: specification.fitted_graph(sample)),
        sampling,
    )
