"""These tests use a Kafka that checks OAuth tokens and ACLs. `make rehearse` runs them."""

import asyncio
import json
import time
from contextlib import asynccontextmanager
from urllib.parse import parse_qs

import pytest
from aiokafka import AIOKafkaClient
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.protocol.admin import CreateAclsRequest
from joserfc import jwt
from joserfc.jwk import RSAKey

from dimsehub.contracts.events.record import EventRecord
from dimsehub.errors import Unavailable
from dimsehub.platform.adapters.kafka_log import TOPICS
from dimsehub.platform.adapters.kafka_topics import topic_config
from dimsehub.settings import Settings
from dimsehub.util.tasks import retry_during_outages
from dimsehub_cli.bootstrap.wiring import cluster_ports
from tests.support.processes import Process, free_port, is_listening
from tests.support.s3_mocks import LoopbackServer
from tests.support.servers import format_kafka

pytestmark = pytest.mark.cluster

KEY = RSAKey.generate_key(2048, {"kid": "one", "use": "sig", "alg": "RS256"})
# These are the numbers of Kafka's protocol, for the ACLs that docs/guides/own-servers.md lists.
TOPIC, GROUP, PREFIXED, ALLOW = 2, 3, 4, 3
READ, WRITE, DESCRIBE_CONFIGS = 3, 4, 10
ACLS = [(TOPIC, READ), (TOPIC, WRITE), (TOPIC, DESCRIBE_CONFIGS), (GROUP, READ)]
RECORD = EventRecord("instances.received", "key", b"value")


def signed_token(subject="hub", lifetime=600, key=KEY):
    now = int(time.time())
    claims = {"sub": subject, "aud": "kafka", "iat": now, "exp": now + lifetime}
    return jwt.encode({"alg": "RS256", "kid": "one"}, claims, key)


class TokenServer(LoopbackServer):
    """This server issues tokens that last three seconds, for the client `hub` with `secret`."""

    def respond(self, request):
        is_known = request.headers["authorization"] == "Basic aHViOnNlY3JldA=="
        if not is_known or parse_qs(request.body) != {b"grant_type": [b"client_credentials"]}:
            return 401, {}, b'{"error": "invalid_client"}'
        grant = {"access_token": signed_token(lifetime=3), "expires_in": 3}
        return 200, {}, json.dumps(grant).encode()


async def prepare_as_the_site(address):
    admin = AIOKafkaAdminClient(bootstrap_servers=address)
    client = AIOKafkaClient(bootstrap_servers=address)
    await asyncio.gather(admin.start(), client.bootstrap())
    for resource, operation in ACLS:
        acl = CreateAclsRequest(resource, "dimsehub.", PREFIXED, "User:hub", "*", operation, ALLOW)
        assert (await client.send(1, acl)).creation_responses[0][0] == 0
    await admin.create_topics(
        [NewTopic(f"dimsehub.{t}", 1, 1, topic_configs=topic_config(t, 1)) for t in TOPICS]
    )
    await asyncio.gather(admin.close(), client.close())


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    """Run a broker that ends each connection when its token expires, and return its address."""
    folder = tmp_path_factory.mktemp("kafka")
    site, hub, controller = (f"127.0.0.1:{free_port()}" for _ in range(3))
    (keys := folder / "keys.json").write_text(json.dumps({"keys": [KEY.as_dict(private=False)]}))
    package = "org.apache.kafka.common.security.oauthbearer"
    listener = "listener.name.sasl_plaintext.oauthbearer"
    (properties := folder / "kafka.properties").write_text(f"""
        process.roles=broker,controller
        node.id=1
        controller.quorum.voters=1@{controller}
        controller.listener.names=CONTROLLER
        listeners=PLAINTEXT://{site},SASL_PLAINTEXT://{hub},CONTROLLER://{controller}
        listener.security.protocol.map=PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,\\
            SASL_PLAINTEXT:SASL_PLAINTEXT
        log.dirs={folder / "data"}
        authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer
        super.users=User:ANONYMOUS
        sasl.enabled.mechanisms=OAUTHBEARER
        {listener}.sasl.jaas.config={package}.OAuthBearerLoginModule required;
        {listener}.sasl.server.callback.handler.class={package}.OAuthBearerValidatorCallbackHandler
        sasl.oauthbearer.jwks.endpoint.url={keys.as_uri()}
        sasl.oauthbearer.jwt.validator.class={package}.BrokerJwtValidator
        sasl.oauthbearer.expected.audience=kafka
        connections.max.reauth.ms=600000
        offsets.topic.replication.factor=1
        offsets.topic.num.partitions=1
        group.initial.rebalance.delay.ms=0
        log.index.size.max.bytes=65536
    """)
    java, *arguments = format_kafka(properties)
    allowed = f"-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls={keys.as_uri()}"

    def is_ready():
        return all(is_listening(int(each.partition(":")[2])) for each in (site, hub))

    with Process([java, allowed, *arguments], folder / "kafka.log", is_ready):
        asyncio.run(prepare_as_the_site(site))
        yield hub


@asynccontextmanager
async def event_log(address, **kafka):
    settings = Settings(kafka={"servers": [address], "mechanism": "OAUTHBEARER"} | kafka)
    async with cluster_ports(settings, "no token is needed") as ports:
        yield ports.log()


def oauth(server, secret="secret"):
    return {"token_url": f"{server.url}/token", "client_id": "hub", "client_secret": secret}


async def test_the_documented_acls_suffice_for_everything(address, tmp_path):
    (token_file := tmp_path / "token").write_text(signed_token())

    async with event_log(address, token_file=token_file) as log:
        await log.check()
        followed = log.follow([RECORD.topic])
        await anext(followed)
        await retry_during_outages("append", lambda: log.append([RECORD]))
        async with log.subscribe(RECORD.topic, "group") as subscription:
            assert RECORD in await subscription.next_batch()
            await subscription.commit()
        await log.caught_up(RECORD.topic, "group")

        assert await log.backlog(RECORD.topic, "group") == (0, None)
        assert await log.oldest_deliverable(RECORD.topic)
        assert await anext(followed) == [RECORD]
        assert await log.unsafe_topics() == {}
        await followed.aclose()
        with pytest.raises(Unavailable, match=r"denies access.*dimsehub\.missing"):
            await log.append([RECORD._replace(topic="missing")])


async def test_appends_continue_while_tokens_expire(address):
    with TokenServer() as server:
        async with event_log(address, oauth=oauth(server)) as log:
            for _ in range(8):
                await log.append([RECORD._replace(topic="steps.reported")])
                await asyncio.sleep(1)

            assert len([each async for each in log.read("steps.reported")]) == 8
        assert len(server.requests) > 2


async def test_a_refused_client_is_named_as_the_cause(address):
    with TokenServer() as server:
        async with event_log(address, oauth=oauth(server, "wrong")) as log:
            with pytest.raises(Unavailable, match=r"no token from .* Kafka.*invalid_client"):
                await log.check()


async def test_a_token_file_is_read_again_after_a_wrong_token(address, tmp_path):
    (token_file := tmp_path / "token").write_text(signed_token(key=RSAKey.generate_key(2048)))

    async with event_log(address, token_file=token_file) as log:
        with pytest.raises(Unavailable, match="refused the token"):
            await log.check()
        token_file.write_text(signed_token())
        await log.check()
