"""Debian's phpredis. The assertions are in the PHP program."""

import pytest

from applications.deployment import PROGRAMS


@pytest.mark.parametrize("subject", ["types", "batches", "scripts", "streams", "pops", "sessions"])
def test_phpredis(deployment, subject):
    assert deployment.run("php", PROGRAMS / "phpredis.php", subject, "write") == "done"
    deployment.cool()
    assert deployment.run("php", PROGRAMS / "phpredis.php", subject, "read") == "done"
    deployment.assert_no_errors(but={"evalsha": "NOSCRIPT"} if subject == "scripts" else None)
