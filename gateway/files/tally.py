"""The running totals of either side, which the progress bar, `status` and the metrics read."""

from dataclasses import dataclass

import structlog

from gateway.files.records import End, Entry
from gateway.status.snapshot import Files
from gateway.textfile import printable

log = structlog.get_logger()


@dataclass
class Tally:
    standing: bool = False  # a service, whose log is its record of each file
    progress_bytes: int = 0
    expected_bytes: int | None = None
    files: int = 0
    logged_files: int = 0
    file_bytes: int = 0
    failed: int = 0  # given up by either end, for a reason that is logged
    missing: int = 0  # at a receiver: what it knows of and lacks
    unnamed: int = 0  # and what it can only count
    kept_bytes: int = 0

    def is_logged(self, entry: Entry) -> bool:
        return self.standing or not entry.mode

    def status(self) -> Files:
        missing = self.missing + self.unnamed
        return Files(
            done=self.files,
            bytes=self.file_bytes,
            failed=self.failed,
            missing=missing,
            kept_bytes=self.kept_bytes,
        )

    def count(self, event: str, entry: Entry, end: End, shown: object = None) -> None:
        self.files += 1
        self.file_bytes += end.size
        if self.is_logged(entry):
            self.logged_files += 1
            log.info(event, file=printable(shown or entry.path, 500), bytes=end.size, sha256=end.sha256.hex())

    def fail(self, event: str, path: str, reason: str) -> None:
        self.failed += 1
        log.warning(event, file=printable(path, 500), detail=printable(reason, 500))
