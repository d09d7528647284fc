"""The [hooks] section: the site's own Python functions."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from dimsehub.settings.types import LIST, AeTitle, File, Section

HookKind = Literal["instance", "worklist", "hl7", "order"]
HookName = Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_.\-]{0,63}$")]


class Hook(Section):
    """One hook. Without `file`, its name is that of an entry point in `dimsehub.hooks`."""

    on: HookKind
    file: File | None = None
    function: str | None = Field(default=None, pattern=r"^[^\W\d]\w*$")  # by default, its name
    timeout: float = Field(default=10, gt=0, le=3600)
    calling: Annotated[list[AeTitle], LIST] = []
    may_change_patient: bool = False

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        if self.function and not self.file:
            raise ValueError("`function` needs `file`. An entry point is found by the hook's name")
        if self.file and self.file.suffix != ".py":
            raise ValueError("`file` must be a Python file, whose name ends with .py")
        if self.calling and self.on not in ("instance", "worklist"):
            raise ValueError("an HL7 message has no calling AE title, so leave `calling` out")
        return self
