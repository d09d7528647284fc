"""Every list of the API can be read in pages, and an unknown thing has the right status."""

import pytest

from dimsehub.contracts.calls.catalogue import all_calls
from tests.support import peers, workflow
from tests.support.commitment_peers import Modality
from tests.support.custody.instances import wait_for_index
from tests.support.doses import irradiation, report, total_dap
from tests.support.http_api import call_api, call_single, new_token, post
from tests.support.instances import instance
from tests.support.peers import StorageScp
from tests.support.presentation_states import presentation_state_for
from tests.support.processes import free_port, wait_until
from tests.support.servers import unique_name

LISTS = [
    call for call in all_calls() if call.docs and call.docs.summary.startswith(("List", "Search"))
]
# The fixture gives every other list at least two entries.
MAY_BE_SHORT = ("/jobs", "/queues", "dead-letters", "kept-studies")
MAY_BE_SHORT += ("pull-differences", "prefetches", "storage/tags")
# An entry's state may change between two requests, so only these fields are compared.
IDENTIFYING = ("id", "uid", "study", "sop_instance_uid", "name", "title", "peer")


@pytest.fixture(scope="module")
def more_services():
    return ("worklist", "print", "media", "console")


@pytest.fixture(scope="module")
def hub_settings(mode):
    """Depend on `mode`, so that each hub has its own ports."""
    names = ("PACS", "RIS1", "RIS2")
    return {
        "peers": {
            name: {"host": "127.0.0.1", "port": free_port(), "echo_interval": 2} for name in names
        }
        | {
            "AI": {
                "host": "127.0.0.1",
                "port": free_port(),
                "deidentify": "basic",
                "reidentify": True,
            }
        },
        "deidentification": {"secret": "a secret that is only for tests"},
        "routes": [{"name": name, "to": [name], "when": {"StudyID": "NONE"}} for name in names],
        "worklist": {"upstream": [{"peer": "RIS1"}, {"peer": "RIS2"}]},
        "hl7": {"port": free_port()},
    }


def add_entries(hub, viewed):
    """Add at least one entry to most lists."""
    (order,) = workflow.place_orders(hub, workflow.order(PatientBirthDate="19700101"))
    keywords = ("PatientID", "PatientName", "PatientBirthDate", "StudyInstanceUID")
    image = instance(**{keyword: order[keyword] for keyword in keywords})
    sent, deleted = instance(), instance()
    conflicting = instance(SOPInstanceUID=image.SOPInstanceUID)
    dose = report(total_dap(0.001), irradiation(0.001))
    images = (image, sent, deleted, dose, presentation_state_for(viewed))
    peers.store_ok(hub, *images, calling=unique_name()[:16])
    wait_for_index(hub)
    peers.store_ok(hub, conflicting)
    peers.store_ok(hub, instance(), calling="AI")  # it is held
    peers.store_ok(hub, for_ai := instance())
    call_single(hub, "storage/send", study=for_ai.StudyInstanceUID, peer="AI")
    wait_until(lambda: call_api(hub, "storage/round-trips", study=for_ai.StudyInstanceUID))
    workflow.n_create(hub, workflow.mpps_start(order))
    Modality().request_and_release(hub, [image])
    new_token(hub, "read")
    call_api(hub, "print/print", studies=[image.StudyInstanceUID], film_size="8INX10IN")
    call_single(hub, "media/export", studies=[image.StudyInstanceUID])
    call_single(hub, "media/research-export", studies=[image.StudyInstanceUID])
    job = call_single(hub, "storage/send", study=sent.StudyInstanceUID, peer="PACS")["id"]
    wait_until(lambda: call_single(hub, "storage/explain-job", id=job)["state"] == "done")
    call_api(hub, "storage/reject", study=sent.StudyInstanceUID)
    call_api(hub, "storage/delete-study", study=deleted.StudyInstanceUID, force=True)
    call_single(hub, "storage/start-pull", peer="RIS1")
    other_person = f"PID|||{image.PatientID}||Other^Person||19990909"
    workflow.send_accepted_hl7(hub, workflow.message("EVN|A08", other_person, kind="ADT^A08"))


def entries(hub, call, **request):
    lines = call_api(hub, call.route, **request)
    return [[line.get(name) for name in IDENTIFYING] for line in lines]


def pages_fit_together(hub, call, request):
    """Compare pages with the whole list. Return False if the list has changed meanwhile."""
    whole = entries(hub, call, **request)
    if len(whole) < 2 and not call.route.endswith(MAY_BE_SHORT):
        return False
    bounds = [(0, 1), (1, 1), (1, 2), (2, 1000), (len(whole), 5)]
    pages = [entries(hub, call, **request, offset=start, limit=size) for start, size in bounds]
    if entries(hub, call, **request) != whole:
        return False
    assert pages == [whole[start : start + size] for start, size in bounds], call.route
    return True


def test_the_pages_of_every_list_are_parts_of_the_whole_list(hub):
    peers.store_ok(hub, viewed := instance())
    pacs, ai = (StorageScp(name, hub.settings["peers"][name]["port"]) for name in ("PACS", "AI"))
    with pacs, ai:
        for _ in range(3):
            add_entries(hub, viewed)
    requests = {
        "storage/presentations": {"study": viewed.StudyInstanceUID},
        "storage/pull-differences": {"id": call_api(hub, "storage/pulls")[0]["id"]},
        "console/audit": {"kinds": ["received"]},
    }

    with peers.associated(hub, [peers.FIND]), peers.associated(hub, [peers.FIND]):
        for call in LISTS:
            request = requests.get(call.route, {})
            print(call.route)  # This names the list if it stays too short.
            wait_until(lambda: pages_fit_together(hub, call, request))  # noqa: B023
            assert post(hub, call.route, **request, offset=-1).status_code == 400
    assert len(LISTS) > 30


def test_only_queries_have_a_limit_without_an_offset():
    fields = {call.route: call.request_type.model_fields for call in all_calls() if call.docs}

    unpaged = {
        route for route, names in fields.items() if "limit" in names and "offset" not in names
    }

    assert unpaged == {"console/remote-find"}


@pytest.mark.parametrize(
    ("route", "request_fields", "status"),
    [
        ("storage/resolve-conflict", {"id": "none", "resolution": "discard"}, 404),
        ("storage/resolve-hold", {"id": "none", "action": "retry"}, 404),
        ("storage/dismiss-round-trip", {"id": "none"}, 404),
        ("storage/restore", {"study": "1.2.3"}, 404),
        ("storage/correct-attributes", {"study": "1.2.3", "values": {"StudyID": "1"}}, 404),
        ("worklist/decide-review", {"id": "none", "is_same_person": True}, 404),
        ("worklist/explain-hl7-message", {"id": "none"}, 404),
        ("storage/explain-correction", {"id": "none"}, 400),
        ("commitment/explain", {"id": "none"}, 400),
        ("print/explain", {"id": "none"}, 400),
        ("media/explain", {"id": "none"}, 400),
        ("console/revoke-token", {"name": "none"}, 400),
    ],
)
def test_an_unknown_thing_is_404_except_in_released_calls(hub, route, request_fields, status):
    response = post(hub, route, **request_fields)

    assert response.json() | {"error": ""} == {"error": "", "status": status, "not_found": True}
    assert response.status_code == status


def test_a_command_reports_an_unknown_thing_as_a_usage_error(hub):
    result = hub.cli("reviews", "dismiss", "none")

    assert result.returncode == 2 and "There is no open review" in result.stderr
