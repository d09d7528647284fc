"""The settings that the hub gives its Kafka topics, and the check of topics that already exist."""

from collections.abc import Iterator, Mapping

from dimsehub.platform.ports.event_log import DEAD_LETTERS
from dimsehub.settings import KafkaSettings
from dimsehub.util.wording import count

_DAY_MS = 86400 * 1000
_RETENTION_DAYS = 30
_MIN_RETENTION_DAYS = 7  # Kafka's default, which outlasts a service that is down over a holiday


def wanted_replicas(settings: KafkaSettings, brokers: int) -> int:
    return settings.replicas or min(brokers, 3)


def topic_config(topic: str, replicas: int) -> dict[str, str]:
    """Return the settings of a new topic. None of them is left to the broker's defaults."""
    return {
        "min.insync.replicas": str(replicas // 2 + 1),
        "unclean.leader.election.enable": "false",
        "cleanup.policy": "delete",
        "retention.ms": str(-1 if topic == DEAD_LETTERS else _RETENTION_DAYS * _DAY_MS),
        "retention.bytes": "-1",
    }


def topic_risks(topic: str, replicas: int, wanted: int, config: Mapping[str, str]) -> Iterator[str]:
    """Yield a cause and a remedy for each setting with which the topic can lose events.

    `config` is empty if the hub may not read it.
    """
    if replicas < wanted:
        yield (
            f"Partitions have {count(replicas, 'replica')} instead of {wanted}, so the loss of "
            "brokers can lose events. Add replicas with kafka-reassign-partitions.sh."
        )
    if not config:
        yield "The hub may not read the topic settings. Grant it DescribeConfigs."
        return
    if replicas > 1 and config.get("min.insync.replicas") == "1":
        yield "A single broker can acknowledge an event. Set min.insync.replicas=2."
    if replicas > 1 and config.get("unclean.leader.election.enable") == "true":
        yield "A replica that lacks events can lead. Set unclean.leader.election.enable=false."
    if "compact" in config.get("cleanup.policy", ""):
        yield "Compaction keeps only the last event of each study. Set cleanup.policy=delete."
    if int(config.get("retention.bytes", -1)) >= 0:
        yield "A size limit can delete events before they are handled. Set retention.bytes=-1."
    retention = int(config.get("retention.ms", -1))
    if retention >= 0 and (topic == DEAD_LETTERS or retention < _MIN_RETENTION_DAYS * _DAY_MS):
        wanted_retention = topic_config(topic, replicas)["retention.ms"]
        yield f"Events can expire before they are handled. Set retention.ms={wanted_retention}."
