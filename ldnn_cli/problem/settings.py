"""The solver's settings: one definition for the `solver:` key, the flags and the Python keywords."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, field_validator

from ldnn_cli.expression.calculus import constant_value
from ldnn_cli.expression.lexer import with_decimal_point
from ldnn_cli.expression.parser import parse_expression
from ldnn_cli.expression.scope import Scope
from ldnn_cli.files import limits
from ldnn_cli.files.errors import ExpressionError, Fault, Place, ProblemError, did_you_mean


def _number(value: Any) -> Any:
    """Evaluate a setting that is written as text, such as 1e-10 or 2^8. Other values pass unchanged."""
    if not isinstance(value, str) or value.strip().isdecimal():
        return int(value) if isinstance(value, str) else value
    try:
        return constant_value(parse_expression(with_decimal_point(value), Scope()), {})
    except ExpressionError as error:
        raise ValueError(f"expected a number ({error.message})") from None


def _sizes(value: Any) -> Any:
    return re.findall(r"[^\s,\[\]]+", value) if isinstance(value, str) else value


_Word = BeforeValidator(lambda value: value.lower() if isinstance(value, str) else value)
# To YAML 1.1, which editors may follow, 1e-10 is a string.
_Real = Annotated[
    float, Field(gt=0, allow_inf_nan=False), BeforeValidator(_number, json_schema_input_type=float | str)
]
_Whole = Annotated[int, BeforeValidator(_number, json_schema_input_type=int | str)]
_Steps = Annotated[_Whole, Field(ge=0, le=limits.TRAINING_STEPS)]
_Width = Annotated[_Whole, Field(ge=1, le=limits.LAYER_WIDTH)]


class Settings(BaseModel):
    """How a problem is solved."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    tolerance: _Real = Field(
        1e-10, lt=1, description="Largest error allowed, relative to the solution's size"
    )
    solutions: Annotated[_Whole, Field(ge=1, le=limits.SOLUTIONS)] | None = Field(
        None, description="Most solutions or modes to look for"
    )
    seed: _Whole = Field(0, ge=0, lt=2**63, description="Seed of the initial weights")
    method: Annotated[Literal["ldnn", "spectral"], _Word] = Field("ldnn", description="The approximation")
    preset: Annotated[Literal["default", "paper", "deep"], _Word] = Field(
        "default", description="A named recipe"
    )
    layers: (
        Annotated[tuple[_Width, ...], BeforeValidator(_sizes, json_schema_input_type=list[_Width] | str)]
        | None
    ) = Field(None, description="Sizes as in the paper: inputs, Legendre neurons, hidden layers, outputs")
    activation: Annotated[Literal["tanh", "sin", "atan", "erf", "sigmoid"], _Word] = Field(
        "tanh", description="Activation f of the hidden layers"
    )
    gain: _Real = Field(1e-6, ge=1e-12, le=100, description="Hidden layers compute f(gain*z)/gain")
    initial_scale: _Real = Field(
        1.0, ge=1e-6, le=100, description="Size of the initial weights that enter the first hidden layer"
    )
    quadrature: Annotated[_Whole, Field(ge=4, le=limits.QUADRATURE_NODES)] | None = Field(
        None, description="Gauss-Legendre nodes on each panel of an integral"
    )
    train_points: Annotated[_Whole, Field(ge=2, le=limits.TRAINING_POINTS)] | None = Field(
        None, description="Points on each piece at which Adam and L-BFGS see the residual"
    )
    adam_steps: _Steps = Field(10, description="Steps of Adam")
    lbfgs_steps: _Steps = Field(20, description="Most iterations of L-BFGS")
    gauss_newton_steps: _Steps = Field(40, description="Most steps of Gauss-Newton")
    learning_rate: _Real = Field(3e-3, description="Adam's rate")
    adapt: bool = Field(True, description="Widen the Legendre layer and split the domain as needed")
    max_pieces: _Whole = Field(1000, ge=1, le=limits.PIECES, description="Most pieces of the domain")
    supervised: bool | None = Field(None, description="Add the misfit to `exact` or `data` to the loss")
    time_limit: _Real = Field(300.0, description="Seconds after which the best answer so far is reported")
    device: Annotated[str, _Word] = Field("cpu", description="The torch device")

    @field_validator("layers")
    @classmethod
    def _has_every_layer(cls, layers: tuple[int, ...] | None) -> tuple[int, ...] | None:
        if layers is not None and not 4 <= len(layers) <= limits.LAYER_COUNT:
            raise ValueError(f"expected 4 to {limits.LAYER_COUNT} sizes, such as [1, 16, 16, 16, 1]")
        return layers

    @property
    def trains_to_the_end(self) -> bool:
        """Whether Gauss-Newton has enough steps that a failure to converge can be blamed on the equation."""
        return self.gauss_newton_steps >= 8

    def given(self) -> dict[str, Any]:
        """Return the settings that were stated, without the defaults."""
        return self.model_dump(exclude_unset=True, mode="json")

    def overridden(self, overrides: Mapping[str, Any]) -> "Settings":
        """Return these settings with `overrides` applied. An override of None is ignored."""
        stated = {**self.given(), **{key: value for key, value in overrides.items() if value is not None}}
        try:
            return Settings(**stated)
        except ValidationError as error:
            faults = (Fault(*explain(problem), Place("settings")) for problem in error.errors())
            raise ProblemError(*faults) from None

    def with_preset(self) -> "Settings":
        """Return these settings with the preset's values for all that is not stated. Only the LDNN has
        presets.
        """
        preset = PRESETS[self.preset] if self.method == "ldnn" else {}
        # Without Gauss-Newton, L-BFGS must finish alone. The paper's experiments take up to 230 steps.
        alone = {"lbfgs_steps": 1000} if self.gauss_newton_steps == 0 else {}
        return self.model_copy(update={**alone, **preset, **self.model_dump(exclude_unset=True)})


PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": {
        "tolerance": 1e-5,
        "gain": 1.0,
        "initial_scale": 0.1,
        "learning_rate": 1e-8,  # larger steps leave a rough network, which L-BFGS does not smooth again
        "quadrature": 50,
        "train_points": 500,
        "adam_steps": 5000,
        "lbfgs_steps": 6000,
        "gauss_newton_steps": 0,
        "adapt": False,
    },
    "deep": {
        "tolerance": 1e-8,
        "gain": 1.0,
        "adam_steps": 30,
        "lbfgs_steps": 200,
        "gauss_newton_steps": 100,
        "adapt": False,
    },
}
PAPER_LAYERS = (10, 30, 20, 10)


def explain(problem: Mapping[str, Any]) -> tuple[str, str]:
    """Return a message and a fix for one of pydantic's validation errors in the settings."""
    name = str(problem["loc"][0])
    if problem["type"] == "extra_forbidden":
        known = Settings.model_fields
        return f"unknown setting '{name}'", did_you_mean(name, known) or f"use one of {', '.join(known)}"
    reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    about = Settings.model_fields[name].description or ""
    return (
        f"{name} cannot be {str(problem['input'])[:40]}: {reason}",
        f"correct it ({about[0].lower()}{about[1:]})",
    )
