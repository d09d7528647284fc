"""`dimsehub hooks` checks and tries the site's hooks, and lists the tags that they have set."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from dimsehub.errors import DimsehubError, UsageError
from dimsehub.util.wording import count
from dimsehub_cli import output
from dimsehub_cli.api_client import HubApi
from dimsehub_cli.command_group import CommandGroup
from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.options import Config, Data, Json, Limit

if TYPE_CHECKING:
    from dimsehub.contracts.calls.tags import TaggedStudy
    from dimsehub.platform.hooks.runner import HookProblem
    from dimsehub.settings.hooks import Hook

app = CommandGroup(
    """Check and try your own Python hooks.

    Examples:
        dimsehub hooks check
        dimsehub hooks test tag_strokes image.dcm
    """
)


@app.command()
def check(config: Config = None, data: Data = None) -> None:
    """Load each hook in the settings on this machine, and fail if one cannot be loaded.

    Examples:
        dimsehub hooks check --config dimsehub.toml
    """
    import asyncio

    hooks = DataDirectory(data, config).settings().current.hooks
    failures = [name for name, hook in hooks.items() if not asyncio.run(_loads(name, hook))]
    if failures:
        raise DimsehubError(f"{count(len(failures), 'hook')} cannot be loaded.")
    output.info(f"Loaded {count(len(hooks), 'hook')}.")


@app.command()
def test(
    name: Annotated[str, Argument(metavar="NAME", help="The hook's name in the settings.")],
    file: Annotated[
        Path,
        Argument(metavar="FILE", help="A DICOM instance."),
    ],
    calling: Annotated[
        str, Option(metavar="AE-TITLE", help="The sender that the hook is told about.")
    ] = "TEST",
    config: Config = None,
    data: Data = None,
) -> None:
    """Run an instance hook on a file, and show what it would do. Nothing is stored or sent.

    What the hook prints is shown too.

    Examples:
        dimsehub hooks test tag_strokes image.dcm --calling CT1
    """
    import asyncio
    import tempfile

    settings = DataDirectory(data, config).settings().current
    hooks = settings.hooks_for("instance")
    if name not in hooks:
        names = ", ".join(hooks) or "none"
        raise UsageError(f"{name} is not an instance hook. The settings have these: {names}.")
    if not file.is_file():
        raise UsageError(f"{file} is not a file. Name a DICOM file.")
    with tempfile.TemporaryDirectory() as folder:
        changed_file = Path(folder, "changed.dcm")
        asyncio.run(_try(name, hooks[name], file, changed_file, calling, settings.dicom.ae_title))


@app.command()
def tags(
    tag: Annotated[str | None, Argument(metavar="TAG", help="List only this tag.")] = None,
    limit: Limit = 100,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """List the studies in which hooks have tagged instances.

    Examples:
        dimsehub hooks tags stroke
    """
    from dimsehub.contracts.calls.tags import TAGS

    found = HubApi(data).request(TAGS, tag=tag, limit=limit)
    output.print_list(found, "tagged study", _tag_row, as_json)


async def _loads(name: str, hook: "Hook") -> bool:
    from dimsehub.platform.hooks.runner import HookProblem, HookRunner

    runner = HookRunner(shows_output=True)
    try:
        await runner.load(name, hook)
    except HookProblem as problem:
        _print_problem(problem)
        return False
    finally:
        await runner.stop()
    output.info(f"{name}: on {hook.on}, from {hook.file or 'an entry point'}")
    return True


async def _try(
    name: str, hook: "Hook", file: Path, changed_file: Path, calling_ae: str, called_ae: str
) -> None:
    from dimsehub.hooks import InstanceContext
    from dimsehub.platform.hooks.runner import HookProblem, HookRunner

    runner = HookRunner(shows_output=True)
    context = InstanceContext(calling_ae, called_ae)
    try:
        response = await runner.run(name, hook, str(file), context, str(changed_file))
    except HookProblem as problem:
        _print_problem(problem)
        if problem.is_hold:
            return
        raise DimsehubError("The hook failed, so the hub would hold this instance.") from None
    finally:
        await runner.stop()
    output.info(f"Changed:  {', '.join(response.changed) or 'nothing'}")
    output.info(f"Tags:     {', '.join(context.tags) or 'none'}")
    routes = [] if context.skips_routes else ["the routes in the settings"]
    output.info(f"Routing:  {', '.join([*routes, *context.destinations]) or 'nothing'}")
    if response.changed and not hook.may_change_patient and _changes_patient(file, changed_file):
        output.warn("This changes the patient or the study, so the hub would hold the instance.")


def _changes_patient(before: Path, after: Path) -> bool:
    from dimsehub.archive.identity import PATIENT_KEYWORDS, changes_patient
    from dimsehub.dicom.elements import tag_of
    from dimsehub.dicom.part10 import identify_instance

    wanted = frozenset(map(tag_of, (*PATIENT_KEYWORDS, "SpecificCharacterSet")))
    with before.open("rb") as one, after.open("rb") as other:
        return changes_patient(
            identify_instance(one, wanted)[1], identify_instance(other, wanted)[1]
        )


def _print_problem(problem: "HookProblem") -> None:
    output.info(str(problem))
    for line in problem.details.splitlines():
        output.info(f"  {line}")


def _tag_row(study: "TaggedStudy") -> output.Row:
    return {
        "Tag": study.tag,
        "Instances": study.instances,
        "Patient": study.patient_name,
        "Patient ID": study.patient_id,
        "Study": study.study,
    }
