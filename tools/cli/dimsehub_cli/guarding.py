"""`dimsehub tokens` and `dimsehub audit`, and what commands tell the audit trail."""

from dimsehub.contracts.calls import console
from dimsehub.errors import DimsehubError
from dimsehub.platform.audit import Entry
from dimsehub_cli import output
from dimsehub_cli.asking import ask, columns_of, show
from dimsehub_cli.place import Place


def list_tokens(place: Place, as_json: bool) -> None:
    columns = columns_of(Name="name", Role="role", Created="created", Revoked="revoked")
    show(ask(place, console.TOKENS), "token", columns, as_json)


def add_token(place: Place, name: str, role: str) -> None:
    (issued,) = ask(place, console.ADD_TOKEN, name=name, role=role)
    output.note(f"The token {name}, with the role {role}. It cannot be shown again.")
    print(issued.token)


def revoke_token(place: Place, name: str) -> None:
    ask(place, console.REVOKE_TOKEN, name=name)
    output.say(f"Revoked {name}.")


def search_trail(place: Place, wanted: dict[str, object], as_xml: bool, as_json: bool) -> None:
    found = ask(place, console.AUDIT, **wanted)
    if as_xml:
        for each in found:
            print(each.message.encode("ascii", "xmlcharrefreplace").decode())
        return
    columns = columns_of(Time="time")
    columns["Kind"] = lambda each: each.kind + ", failed" * each.failed
    columns |= columns_of(By="by", From="host", Peer="peer", Patient="patient_id", Detail="detail")
    show(found, "record", columns, as_json)


def hand_in_entries(place: Place, entries: list[Entry]) -> None:
    """What a client command did. With no hub there is no trail."""
    try:
        if place.running_hub():
            ask(place, console.RECORD, entries=entries)
    except DimsehubError as error:
        output.note(f"This is not in the audit trail: {error}")
