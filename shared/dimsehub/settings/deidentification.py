"""How far instances are de-identified, and the site's secret for it."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, SecretStr, model_validator

from dimsehub.settings.types import LIST, Section

Level = Literal["basic", "low", "reduced", "high"]
Retained = Literal[
    "uids", "device", "institution", "patient", "dates", "shifted-dates", "safe-private"
]


class Confidentiality(Section):
    level: Level = "basic"
    retain: Annotated[list[Retained], LIST] = []
    include_burned_in: bool = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.retain and self.level != "basic":
            raise ValueError("only the level `basic` takes options to retain")
        if {"dates", "shifted-dates"} <= {*self.retain}:
            raise ValueError("retain either `dates` or `shifted-dates`")
        return self


Deidentify = Annotated[
    Confidentiality,
    BeforeValidator(lambda value: {"level": value.lower()} if isinstance(value, str) else value),
]


class DeidentificationSettings(Section):
    # Compose passes a variable that is not set as an empty one.
    secret: Annotated[
        Annotated[SecretStr, Field(min_length=16)] | None, BeforeValidator(lambda v: v or None)
    ] = None
