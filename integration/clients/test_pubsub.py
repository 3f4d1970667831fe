"""redis-py's publish and subscribe, blocking and with asyncio, in each protocol."""

import asyncio
import queue

import pytest
import redis
import redis.asyncio
from conftest import PATIENCE_SECONDS

BLOB = bytes(range(256)) * 1024


@pytest.fixture(params=[2, 3], ids=["resp2", "resp3"])
def protocol(request):
    return request.param


@pytest.fixture
def client(server, protocol):
    with redis.Redis(server.host, server.port, protocol=protocol) as client:
        yield client


def summary(message):
    return message["type"], message["channel"], message["data"]


def receive(pubsub):
    return summary(pubsub.get_message(timeout=PATIENCE_SECONDS))


def test_channels_and_patterns(client):
    with client.pubsub() as pubsub:
        pubsub.subscribe("news")
        pubsub.psubscribe("n*")
        assert receive(pubsub) == ("subscribe", b"news", 1)
        assert receive(pubsub) == ("psubscribe", b"n*", 2)
        assert client.pubsub_channels() == [b"news"]
        assert client.pubsub_numpat() == 1

        assert client.publish("news", BLOB) == 2
        assert receive(pubsub) == ("message", b"news", BLOB)
        assert receive(pubsub) == ("pmessage", b"news", BLOB)

        pubsub.unsubscribe()
        pubsub.punsubscribe()
        assert receive(pubsub) == ("unsubscribe", b"news", 1)
        assert receive(pubsub) == ("punsubscribe", b"n*", 0)
        assert not pubsub.subscribed
        assert client.publish("news", "unheard") == 0


def test_shard_channels(client):
    with client.pubsub() as pubsub:
        pubsub.ssubscribe("news")
        assert receive(pubsub) == ("ssubscribe", b"news", 1)
        assert client.publish("news", "unheard") == 0
        assert client.spublish("news", "heard") == 1
        assert receive(pubsub) == ("smessage", b"news", b"heard")


def test_a_handler_thread_hears_a_key_expire(client):
    client.config_set("notify-keyspace-events", "Ex")
    heard = queue.Queue()
    with client.pubsub() as pubsub:
        pubsub.subscribe(**{"__keyevent@0__:expired": heard.put})
        assert receive(pubsub)[0] == "subscribe"
        thread = pubsub.run_in_thread(sleep_time=0.01, daemon=True)
        client.set("timer", "v", px=5)
        assert heard.get(timeout=PATIENCE_SECONDS)["data"] == b"timer"
        thread.stop()
        thread.join()


def test_asyncio_subscribers_hear_everything_in_order(server, protocol):
    texts = [b"%d" % number for number in range(200)]

    async def hear(pubsub):
        async with pubsub:
            return [summary(await pubsub.get_message(timeout=None)) for _ in texts]

    async def main():
        async with redis.asyncio.Redis(
            host=server.host, port=server.port, protocol=protocol
        ) as client:
            subscribers = [client.pubsub() for _ in range(8)]
            for pubsub in subscribers:
                await pubsub.subscribe("news")
                assert summary(await pubsub.get_message(timeout=None)) == ("subscribe", b"news", 1)
            hearing = asyncio.gather(*map(hear, subscribers))
            for text in texts:
                assert await client.publish("news", text) == 8
            assert await hearing == [[("message", b"news", text) for text in texts]] * 8

    asyncio.run(asyncio.wait_for(main(), PATIENCE_SECONDS))
