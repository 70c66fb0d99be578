"""Takes records that come in order, and answers them."""

import math
import select
import time

import structlog

from gateway.files.line import LOOK_S, FarEnd, FarEndError, Line
from gateway.files.receiving.reception import Reception
from gateway.files.records import (
    Ask,
    Done,
    Entry,
    Failed,
    Finish,
    Mismatch,
    OtherFormat,
    Page,
    Record,
    Start,
    Want,
    describe_mismatch,
    read_page,
)
from gateway.textfile import printable

log = structlog.get_logger()


class OrderedReceiver:
    def __init__(self, line: Line, reception: Reception, timeout: float) -> None:
        self._line, self._reception = line, reception
        self._sender = FarEnd(line, "sender", timeout)
        self._is_under_way = self._is_finished = self._is_sender_gone = False
        self._wanted: list[Entry] = []  # and neither here nor refused yet

    def run(self) -> None:
        """Returns after one whole transfer, unless it is standing."""
        reception = self._reception
        with self._line.telling_of_failure():
            try:
                while reception.is_standing or not self._is_finished:
                    if record := self._line.try_get():
                        self._take(record)
                    else:
                        self._wait()
                    if time.monotonic() >= reception.due_at:
                        self._settle()
            finally:
                self._write_off()
        if loss := reception.describe_loss("run both ends again"):
            raise FarEndError(loss)

    def _wait(self) -> None:
        is_expected = not self._reception.is_standing or (self._wanted and not self._is_sender_gone)
        if is_expected and (cause := self._sender.why_gone()):
            if not self._reception.is_standing:
                raise FarEndError(self._reception.describe_loss("run both ends again", cause))
            self._write_off()
        seconds = min(LOOK_S if is_expected else math.inf, self._reception.due_at - time.monotonic())
        self._line.wait(seconds, events=select.POLLIN)

    def _take(self, record: Record) -> None:
        match record:
            case Start():
                self._write_off()
                self._reception.begin(record)
                self._reception.stream.known.add(0, record.first)  # earlier streams have dealt with these
                self._is_under_way, self._is_sender_gone, self._wanted = True, False, []
                self._line.put(record)
            case OtherFormat(number):
                self._line.say_last(Mismatch(describe_mismatch(number)))
                self._lose_sender(describe_mismatch(number))
            case Failed(reason):
                self._lose_sender(f"the sender failed: {printable(reason, 500)}")
            case _ if not self._is_under_way:  # the rest of what was meant for an earlier receiver
                pass
            case Ask([entry]) if self._reception.needs_hash(entry):
                self._wanted.append(entry)  # so the transfer is run again, and then the hash comes first
                self._line.put(Want({}))
            case Ask(entries):
                offsets = {
                    each.serial: at for each in entries if (at := self._reception.offer(each)) is not None
                }
                self._wanted += (entry for entry in entries if entry.serial in offsets)
                self._line.put(Want(offsets))
            case Page(content):
                for each in read_page(content):
                    self._reception.take(each)
            case Finish():
                self._finish()

    def _finish(self) -> None:
        self._reception.leave()
        self._settle()
        self._is_under_way, self._is_finished = False, not self._wanted
        self._line.say_last(Done(again=not self._is_finished))
        self._wanted = []

    def _settle(self) -> None:
        self._reception.settle()
        for refusal in self._reception.refusals:
            self._line.put(refusal)
        self._reception.refusals.clear()
        self._wanted = [entry for entry in self._wanted if not self._reception.is_decided(entry)]

    def _lose_sender(self, reason: str) -> None:
        if not self._reception.is_standing:
            raise FarEndError(reason)
        log.warning("a transfer failed", detail=reason)
        self._write_off()

    def _write_off(self) -> None:
        """Lists what was asked for and has not come. The sender is not told, and may yet send it."""
        if self._is_under_way:
            self._reception.write_off(self._wanted, self._reception.start.stop or 0)
            self._is_sender_gone = True
