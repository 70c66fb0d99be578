"""The running totals of either side, which the progress bar, `status` and the metrics read."""

from dataclasses import dataclass

import structlog

from gateway.files.records import Entry
from gateway.textfile import printable

log = structlog.get_logger()


@dataclass
class Tally:
    standing: bool = False  # a service, whose log is its record of each file
    progress_bytes: int = 0
    expected_bytes: int | None = None
    files: int = 0
    file_bytes: int = 0
    failed: int = 0  # given up by either end, for a reason that is logged
    missing: int = 0  # at a receiver: what it knows that it lacks, with or without a name
    kept_bytes: int = 0

    def count(self, event: str, entry: Entry, shown: str, *, is_alone: bool) -> None:
        if entry.has_content:
            self.files += 1
            self.file_bytes += entry.size or 0
            if self.standing or is_alone:
                log.info(event, file=printable(shown, 500), bytes=entry.size, sha256=entry.sha256.hex())

    def fail(self, event: str, path: str, reason: str) -> None:
        self.failed += 1
        log.warning(event, file=printable(path, 500), detail=printable(reason, 500))
