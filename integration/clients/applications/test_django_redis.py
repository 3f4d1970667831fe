"""django-redis as Django's cache, and Django's sessions on top of it."""

from concurrent.futures import ThreadPoolExecutor
from datetime import date

import django
import pytest
from django.conf import settings
from django.contrib.sessions.backends.cache import SessionStore
from django.core.cache import caches
from django.test import override_settings


@pytest.fixture
def cache(deployment):
    if not settings.configured:
        settings.configure(SECRET_KEY="for tests")
        django.setup()
    backend = {"BACKEND": "django_redis.cache.RedisCache", "LOCATION": deployment.url}
    with override_settings(CACHES={"default": backend}):
        yield caches["default"]


def test_the_cache_api(deployment, cache):
    value = {"day": date(2024, 2, 29), "blob": bytes(range(256)) * 100}
    assert cache.set("value", value)
    assert cache.add("hits", 41)
    cache.set_many({f"page:{n}": f"<p>{n}</p>" for n in range(100)})
    deployment.cool()

    assert cache.get("value") == value
    assert not cache.add("hits", 0)
    assert (cache.incr("hits"), cache.decr("hits", 2)) == (42, 40)
    with pytest.raises(ValueError, match="not found"):
        cache.incr("missing")
    assert cache.get_or_set("new", lambda: "made") == "made"
    assert cache.get_many(["page:1", "missing", "new"]) == {"page:1": "<p>1</p>", "new": "made"}
    assert cache.incr_version("value") == 2
    assert (cache.get("value"), cache.get("value", version=2)) == (None, value)

    deployment.cool()
    assert sorted(cache.keys("page:?")) == [f"page:{n}" for n in range(10)]
    assert set(cache.iter_keys("page:*")) == {f"page:{n}" for n in range(100)}
    assert cache.delete_pattern("page:??") == 90
    assert cache.delete_many(["page:1", "page:2", "page:20"]) == 2
    assert len(cache.keys("page:*")) == 8
    cache.clear()
    assert deployment.observer.dbsize() == 0
    deployment.assert_no_errors()


def test_timeouts_and_sessions(deployment, cache):
    session = SessionStore()
    session["basket"] = ["tea", "milk"]
    session.save()
    cache.set("default", 1)
    cache.set("forever", 1, timeout=None)
    deployment.cool()

    assert 0 < cache.ttl("default") <= 300
    assert (cache.ttl("forever"), cache.ttl("missing")) == (None, 0)
    assert cache.persist("default")
    assert cache.ttl("default") is None
    assert cache.touch("forever", 0.05)
    deployment.wait_until(lambda: cache.get("forever") is None)

    old_key = session.session_key
    returning = SessionStore(old_key)
    assert returning["basket"] == ["tea", "milk"]
    assert 300 < cache.ttl(returning.cache_key) <= settings.SESSION_COOKIE_AGE
    returning.cycle_key()
    assert not returning.exists(old_key)
    assert SessionStore(returning.session_key)["basket"] == ["tea", "milk"]
    deployment.assert_no_errors()


def test_a_lock_admits_one_holder(deployment, cache):
    cache.set("count", 0)
    with cache.lock("lock", timeout=1000) as lock:
        deployment.cool()
        assert not cache.lock("lock").acquire(blocking=False)
        assert lock.extend(1000)
        assert cache.ttl("lock") > 1000

    def count(_):
        with cache.lock("lock", sleep=0.005):
            cache.set("count", cache.get("count") + 1)

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(count, range(40)))
    assert cache.get("count") == 40
    assert not cache.has_key("lock")
    deployment.assert_no_errors(but={"evalsha": "NOSCRIPT"})
