"""What can happen to a cluster. Each fault lasts for the seconds that it is given, and heals."""

import time
from dataclasses import dataclass
from functools import partial

import redis

from tests.support.processes import wait_until

PATIENCE = 600


@dataclass(frozen=True)
class Fault:
    name: str
    victim: str  # two faults at once have different ones
    happen: object


def faults_of(hub, disk):
    found = []
    for name, replicas in hub.replicas.items():
        found.append(Fault(f"SIGKILL {name}", name, partial(_kill, replicas)))
        if len(replicas) > 1:
            found.append(Fault(f"restart each {name} in turn", name, partial(_roll, replicas)))
    for name, server in hub.servers.items():
        found.append(Fault(f"SIGKILL {name}", name, partial(_kill, [server])))
        found.append(Fault(f"freeze {name}", name, partial(_freeze, server)))
    return [
        *found,
        Fault("empty Redis", "Redis", partial(_empty, hub.servers["Redis"])),
        Fault("fill the blob disk", "disk", partial(_fill, hub, disk)),
        Fault("cut images", "door", partial(_cut, hub.door, "images_to_cut")),
        Fault("cut answers", "door", partial(_cut, hub.door, "answers_to_cut")),
    ]


def rounds(faults, number, chance):
    """Every fault comes before any comes again, and about one in four joins the one before."""
    found = []
    while sum(map(len, found)) < number:
        for fault in chance.sample(faults, len(faults)):
            may_join = found and len(found[-1]) == 1 and found[-1][0].victim != fault.victim
            if may_join and chance.random() < 0.3:
                found[-1].append(fault)
            else:
                found.append([fault])
    return found


def _kill(replicas, seconds):
    replicas.append(victim := replicas.pop(0))  # another's turn next time
    with victim.down():
        time.sleep(seconds)


def _roll(replicas, _):
    for each in replicas:
        assert each.stop() == 0, each.log[-3000:]
        each.start()


def _freeze(server, seconds):
    with server.frozen():
        time.sleep(seconds)


def _empty(server, _):
    with redis.Redis.from_url(server.url) as client:
        client.flushall()


def _fill(hub, disk, seconds):
    """Until a store, a step or a commitment has been refused for it."""

    def refusals():
        return sum(each.log.count("disk for blobs is full") for each in hub.replicas["gateway"])

    def is_felt():
        take_the_rest()
        return refusals() > before

    before = refusals()
    with disk.filling() as take_the_rest:
        wait_until(is_felt, PATIENCE)
        time.sleep(seconds)


def _cut(door, what, _):
    setattr(door, what, 3)
    wait_until(lambda: not getattr(door, what), PATIENCE)
