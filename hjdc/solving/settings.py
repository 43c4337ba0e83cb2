"""What the user asked of the solver. Defaults live in the configs; None leaves it to the plan."""

from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

import torch
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from hjdc.base import presets
from hjdc.base.devices import chosen_device
from hjdc.base.errors import InputError, suggest
from hjdc.base.words import first_true
from hjdc.model import ACTIVATIONS
from hjdc.ode import INTEGRATORS
from hjdc.reading.formula import count, number


def _one_of(*options: str) -> AfterValidator:
    def check(name: str) -> str:
        if name not in options:
            raise InputError(f": '{name}' is not an option. {suggest(name, options)}")
        return name

    return AfterValidator(check)


Real = Annotated[float, BeforeValidator(lambda value: number(value, ""))]
Positive = Annotated[Real, Field(gt=0)]
Count = Annotated[int, BeforeValidator(lambda value: count(value, ""))]
Natural = Annotated[int, BeforeValidator(lambda value: count(value, "", least=0))]
MOST_NODES = 20_000  # merely to plan for more would take minutes
S = TypeVar("S", bound="Section")


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    @classmethod
    def parse(cls: type[S], values: Mapping[str, Any]) -> S:
        """Validate, with an error that names the key and what to try."""
        try:
            return cls.model_validate(values)
        except ValidationError as failure:
            error = failure.errors()[0]
        key = ".".join(map(str, error["loc"]))
        if error["type"] == "extra_forbidden":
            section: Any = cls
            for name in error["loc"][:-1]:
                section = section.model_fields[name].annotation
            hint = suggest(error["loc"][-1], section.model_fields)
            raise InputError(f"{key}: unknown key. {hint}")
        if error["type"] == "value_error":
            raise InputError(f"{key}{error['ctx']['error']}")
        raise InputError(f"{key}: {error['msg'].lower()}, but got {error['input']!r}.")


class IntegratorSettings(Section):
    kind: Annotated[str, _one_of("auto", *INTEGRATORS)]
    substeps: Count | None
    tolerance: Positive
    omega: Positive


class NetworkSettings(Section):
    quadratic: bool
    local: bool | None
    action: bool | None
    kinks: Natural | None
    scaling: bool
    depth: Annotated[Count, Field(ge=2)] | None
    width: Count | None
    activation: Annotated[str, _one_of(*ACTIVATIONS)]
    kappa: Positive
    init: Annotated[str, _one_of("quiet", "torch", "he")]


class PartitionSettings(Section):
    kind: Annotated[str, _one_of("auto", "uniform")]
    windows: Count | None


class TrainSettings(Section):
    iterations: Natural | None
    effort: Positive
    lr: Positive
    optimizer: Annotated[str, _one_of("soap", "adam")]
    schedule: Annotated[str, _one_of("linear", "constant")]
    loss: Annotated[str, _one_of("auto", "squares", "bregman")]
    batch: Count | None
    batch_of: Annotated[str, _one_of("points", "trajectories", "nodes")]
    together: bool
    tolerance: Annotated[Real, Field(ge=0)]
    resample: Natural


class Settings(Section):
    N: Count | None
    M: Annotated[Count, Field(le=MOST_NODES)] | None
    seed: Natural
    device: str
    dtype: Annotated[str, _one_of("float32", "float64")]
    method: Annotated[str, _one_of("collocation", "policy_iteration")] | None
    solution: Annotated[str, _one_of("mean", "viscosity")] | None
    tolerance: Annotated[Positive, Field(lt=1)] | None
    sampling: Annotated[str, _one_of("sobol", "random")]
    integrator: IntegratorSettings
    network: NetworkSettings
    partition: PartitionSettings
    train: TrainSettings

    def changed(self, changes: Mapping[str, Any]) -> "Settings":
        return Settings.parse(presets.merge(self.model_dump(), changes))

    def placed(self, slot: int | None = None) -> "Settings":
        """With a device that works. `slot` picks among several GPUs."""
        return self.model_copy(update={"device": chosen_device(self.device, slot)})

    def scheme(self, automatic: str) -> str:
        return automatic if self.integrator.kind == "auto" else self.integrator.kind

    def needs_a_cloud(self) -> str | None:
        """A setting that only the paper's cloud can follow."""
        unsupported = {
            "network.scaling=false (as in recipe=paper)": not self.network.scaling,
            f"train.batch_of={self.train.batch_of}": self.train.batch_of != "points",
            f"train.loss={self.train.loss}": self.train.loss != "auto",
            "train.resample": self.train.resample > 0,
        }
        return first_true(unsupported)

    @property
    def leaves_sizes_open(self) -> bool:
        """Then they suit any method."""
        return self.N is None and self.M is None and self.train.iterations is None

    @property
    def more_work(self) -> str:
        """The advice for a more accurate solve."""
        if not self.network.scaling:
            return "Use recipe=fast, or raise train.iterations or train.lr."
        if self.train.optimizer == "adam":
            return "Use train.optimizer=soap, or a larger train.effort."
        return "Set a tolerance, or a larger train.effort."

    def torch_device(self) -> torch.device:
        return torch.device(self.device)

    def torch_dtype(self) -> torch.dtype:
        return {"float32": torch.float32, "float64": torch.float64}[self.dtype]


def settings_from_keywords(recipe: str, keywords: Mapping[str, Any]) -> Settings:
    """Keywords are config keys: nested, dotted, or the name of a group's option."""
    choices, changes = {"recipe": recipe}, dict[str, Any]()
    for key, value in keywords.items():
        if key in ("integrator", "network", "partition") and isinstance(value, str):
            choices[key] = value
            continue
        if isinstance(value, torch.device | torch.dtype):
            value = str(value).removeprefix("torch.")
        for name in reversed(key.split(".")):
            value = {name: value}
        changes = presets.merge(changes, value)
    config = presets.compose(**choices)
    values = presets.merge({k: config[k] for k in Settings.model_fields}, changes)
    return Settings.parse(values).placed()
