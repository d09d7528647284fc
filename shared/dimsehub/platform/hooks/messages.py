"""The messages between a service and the child process of a hook."""

from typing import Any

from pydantic import BaseModel


class HookRequest(BaseModel):
    """One item for the hook."""

    context: dict[str, Any]  # the fields of its class in `dimsehub.hooks`
    # For an instance, the path of its file. For a worklist item or an order, its attributes. For an
    # HL7 message, its text.
    item: Any
    output: str = ""  # where to write a changed instance


class HookResponse(BaseModel):
    """What the hook has done with an item. The first response says whether it could be loaded."""

    context: dict[str, Any] = {}
    item: Any = None  # the changed attributes or text; None if the item is unchanged, or a file
    changed: list[str] = []  # the names of the attributes that were changed
    hold: str | None = None  # the reason, if the hook has raised `Hold`
    failure: str = ""  # the type and the place of an exception, which name no patient
    traceback: str = ""  # it may name the patient
