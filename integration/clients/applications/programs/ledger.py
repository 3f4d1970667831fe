"""Where each run of a job leaves a line, for the test to count."""

import os
from pathlib import Path


def record(line: str) -> int:
    """Returns how often the line is there now."""
    ledger = Path(os.environ["LEDGER"])
    with ledger.open("a") as file:
        file.write(f"{line}\n")
    return ledger.read_text().splitlines().count(line)
