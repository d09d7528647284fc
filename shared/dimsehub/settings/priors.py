"""The [[priors]] section: the rules that fetch a patient's earlier studies ahead of an exam."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from dimsehub.settings.dicom_values import Keys, Titles
from dimsehub.settings.peers import Peer
from dimsehub.settings.types import LIST, AeTitle, Section


def _upper_case(values: list[str]) -> list[str]:
    return [value.strip().upper() for value in values]


Codes = Annotated[list[Annotated[str, Field(min_length=1)]], LIST, AfterValidator(_upper_case)]


class PriorRule(Section):
    """Which orders get priors, which studies those are, and where they come from and go to."""

    source: AeTitle
    method: Literal["move", "get"] = "move"
    to: Titles = []
    when: Keys = {}

    modalities: Codes = []  # empty means the order's modality, and "*" means any
    body_parts: Codes = []
    max_age_years: Annotated[float, Field(gt=0, le=150)] | None = None
    count: int = Field(default=2, ge=1, le=100)

    hours_before: float = Field(default=24, ge=0, le=24 * 366)
    keep_days: float = Field(default=7, gt=0, le=36500)

    def check_source(self, key: str, source: Peer) -> None:
        """Raise `ValueError` if the rule cannot work with its source. `key` names the rule."""
        if self.source in self.to:
            raise ValueError(f"`{key}.to` names {self.source}, which is the source. Leave it out")
        if source.deidentify:
            raise ValueError(f"`{key}.source` names a peer that must not learn the patients' IDs")
        if "keep_days" in self.model_fields_set and not source.commitment:
            raise ValueError(
                f"`{key}.keep_days` needs `commitment = true` under [peers.{self.source}], "
                "because the hub deletes only what an archive has committed"
            )
