"""How a run without a result ends."""

import sys


def fail(status: str, message: str, as_json: bool, task: str | None = None) -> int:
    """Report a run that has no result, and give its exit code."""
    print(f"epiopt: {message}", file=sys.stderr)
    if as_json:
        from ..record import Record

        sys.stdout.write(Record(task, status, message).to_json())
    return {"invalid": 2, "interrupted": 130}.get(status, 1)
