"""This module defines the faults of a chaos test. Each lasts a given time, and is then undone."""

import time
from dataclasses import dataclass
from functools import partial

import redis

from tests.support.processes import wait_until

RECOVERY_TIMEOUT = 600


@dataclass(frozen=True)
class Fault:
    """This class is one fault. Calling `inject` with a number of seconds causes it."""

    name: str
    victim: str  # Two simultaneous faults never have the same victim.
    inject: object


def faults_of(hub, disk):
    """Return every fault that can be injected into this cluster."""
    faults = []
    for name, replicas in hub.replicas.items():
        faults.append(Fault(f"SIGKILL {name}", name, partial(_kill, replicas)))
        if len(replicas) > 1:
            faults.append(
                Fault(f"restart each {name} in turn", name, partial(_restart_each, replicas))
            )
    for name, server in hub.servers.items():
        faults.append(Fault(f"SIGKILL {name}", name, partial(_kill, [server])))
        faults.append(Fault(f"freeze {name}", name, partial(_freeze, server)))
    return [
        *faults,
        Fault("empty Redis", "Redis", partial(_flush_redis, hub.servers["Redis"])),
        Fault("fill the blob disk", "disk", partial(_fill, hub, disk)),
        Fault("cut images", "balancer", partial(_cut, hub.dicom_balancer, "images_to_cut")),
        Fault("cut responses", "balancer", partial(_cut, hub.dicom_balancer, "responses_to_cut")),
    ]


def plan_rounds(faults, number, rng):
    """Return rounds of one or two faults, with at least `number` faults in all.

    Every fault is used before any is repeated. About one in four joins the previous fault.
    """
    plan = []
    while sum(map(len, plan)) < number:
        for fault in rng.sample(faults, len(faults)):
            may_join = plan and len(plan[-1]) == 1 and plan[-1][0].victim != fault.victim
            if may_join and rng.random() < 0.3:
                plan[-1].append(fault)
            else:
                plan.append([fault])
    return plan


def _kill(replicas, seconds):
    victim = replicas.pop(0)
    replicas.append(victim)  # The next kill hits another replica.
    with victim.down():
        time.sleep(seconds)


def _restart_each(replicas, _):
    for each in replicas:
        assert each.stop() == 0, each.log[-3000:]
        each.start()


def _freeze(server, seconds):
    with server.frozen():
        time.sleep(seconds)


def _flush_redis(server, _):
    with redis.Redis.from_url(server.url) as client:
        client.flushall()


def _fill(hub, disk, seconds):
    """Fill the disk until a gateway has refused a request, and then for `seconds` more."""

    def refusals():
        return sum(each.log.count("disk for blobs is full") for each in hub.replicas["gateway"])

    def has_refused():
        use_free_space()
        return refusals() > before

    before = refusals()
    with disk.filling() as use_free_space:
        wait_until(has_refused, RECOVERY_TIMEOUT)
        time.sleep(seconds)


def _cut(balancer, counter, _):
    setattr(balancer, counter, 3)
    wait_until(lambda: not getattr(balancer, counter), RECOVERY_TIMEOUT)
