"""Says why a link or the tunnel does not work, and what to do about it. A cause needs its own evidence."""

import errno

from gateway.datapath import Reading
from gateway.problem import Problem
from gateway.status.recent import Recent, link_counters
from gateway.status.snapshot import QUOTA_WARNING_SHARE, Quota
from gateway.tunnel.control_message import FAR_STALE_S, ControlMessage
from gateway.tunnel.links.path import Path
from gateway.tunnel.links.readiness import reverse_path_problem
from gateway.tunnel.messenger import Verdict
from gateway.tunnel.peer import Peer
from gateway.tunnel.session import rivals
from gateway.units import rounded, size

SYMPTOM_S = 5  # outlasts the 3 s between two failed searches for a neighbour
LOSSY = 0.15  # a link that loses more is impaired, however well the code hides it
STILL_LOSSY = 0.05  # until it loses less than this, since an idle link's few frames give a wavering figure
ENOUGH_DATAGRAMS = 20  # to tell a loss by
FAR_LOSS_KEPT_S = 3
WINDOW_FULL_SHARE = 0.2  # of the last second, to be worth telling
_OUTSIDE = "dark", "silent"  # a link's causes that say nothing of this host


def diagnose(peer: Peer, reading: Reading, recent: Recent) -> Verdict:
    problems = {number: _of_path(peer, path, reading, recent) for number, path in peer.paths.items()}
    found = peer.endpoint.problem or peer.session.clash(reading.now)
    if reading.availability.up:
        return Verdict(found or _of_a_working_tunnel(peer, reading, recent), problems)
    named = {peer.paths[number].name: problem for number, problem in problems.items() if problem}
    return Verdict(
        found or peer.session.mismatch(reading.now) or _of_an_outage(peer, reading, named), problems
    )


def far_word(peer: Peer, reading: Reading) -> ControlMessage | None:
    """The far end's last message, if that can still be believed."""
    is_there = any(link.heard for link in reading.availability.links)
    is_fresh = is_there and reading.now - peer.far_at < FAR_STALE_S
    return peer.far if is_fresh and peer.far and not peer.far.leaving else None


def quota_of(path: Path, now: float) -> Quota | None:
    """Of the two ends' quotas, the one that is nearer to its limit."""
    reports = {True: path.listener.meter.report(), False: path.far_meter.report(now)}
    quotas = [Quota(**vars(report), set_here=here) for here, report in reports.items() if report]
    return max(quotas, key=lambda quota: quota.share, default=None)


def far_loss(path: Path, now: float) -> float | None:
    """Only the sender knows the sizes of the frames that were lost."""
    return path.far.loss if path.far and now - path.far_at < FAR_LOSS_KEPT_S else None


def _of_a_working_tunnel(peer: Peer, reading: Reading, recent: Recent) -> Problem | None:
    if peer.far and peer.far.problem == "clash" and far_word(peer, reading):
        return rivals.CONTESTED
    earlier, seconds = recent.about(1, reading)
    if reading.datapath.window_full_ns - earlier.datapath.window_full_ns >= WINDOW_FULL_SHARE * 1e9 * max(
        seconds, 1
    ):
        return Problem("window-full", "the window limits the rate", "raise it at both ends")
    if peer.site and reading.io.foreign_packets > recent.about(2 * SYMPTOM_S, reading)[0].io.foreign_packets:
        detail = "it sends from an address outside its networks"
        return Problem("wrong-source", detail, "add its LAN to the site's networks, and reload")
    return None


def _of_an_outage(peer: Peer, reading: Reading, problems: dict[str, Problem]) -> Problem:
    far, working = (
        peer.far,
        [path for number, path in peer.paths.items() if reading.availability.links[number].up],
    )
    if wrong_key := next((problem for problem in problems.values() if problem.cause == "wrong-key"), None):
        return wrong_key
    if not (peer.paths or peer.site):
        patterns = " or ".join(link.interface for link in peer.config.links.values())
        return Problem("absent", f"no interface matches {patterns}", "plug one in, and it joins by itself")
    if far and far.is_too_old:
        return Problem(
            "mismatch", f"the far end's release, {far.version}, is too old", "upgrade it to 1.1.0 or later"
        )
    if far and far.restarting:
        return Problem("peer-left", "the far end restarts", "if this lasts, read its log")
    if far and far.leaving:
        return Problem("peer-left", "the far end was stopped", "start it again")
    if far and far.blocked and working:
        return Problem("far-device", "the far end's device passes no traffic", "see status there")
    if any(path.role(reading.now) == "drained" for path in working):
        return Problem("dark", "only a drained link works", "end its drain, or mend another")
    if problems and all(problem.cause not in _OUTSIDE for problem in problems.values()):
        name, first = next(iter(problems.items()))
        return Problem(first.cause, f"no link works, and on link {name}, {first.detail}", first.cure)
    if reading.availability.outages:
        return Problem("dark", "no link gets anything through", "check the far end, then each link")
    cure = "check that it runs with the same key, then each link"
    return Problem("silent", "the far end has not been reached", cure)


def _of_path(peer: Peer, path: Path, reading: Reading, recent: Recent) -> Problem | None:
    quota = quota_of(path, reading.now) if path.may_cost else None
    whose = quota and f"its quota of {size(quota.limit_bytes)}{'' if quota.set_here else ' at the far end'}"
    if quota and path.spent:
        return Problem("quota", f"{whose} is spent", "raise it and reload, or await the new month")
    if not reading.availability.links[path.number].up:
        return path.listener.problem or _on_the_way(path, reading)
    if problem := _on_a_working_path(peer, path, reading, recent):
        return problem
    if quota and quota.share >= QUOTA_WARNING_SHARE:
        detail = f"over {QUOTA_WARNING_SHARE:.0%} of {whose} is used"
        return Problem("quota-low", detail, "send less on it or raise the quota, or it will stop")
    return path.listener.meter.problem


def _on_a_working_path(peer: Peer, path: Path, reading: Reading, recent: Recent) -> Problem | None:
    if path.far and path.far.name != path.name and {path.far.name, path.name} <= peer.config.links.keys():
        return Problem("swapped", f"it reaches the far end's {path.far.name}", "swap the cables at one end")
    if not reading.availability.links[path.number].heard and not peer.config.one_way:
        if path.routes.reverse_path_fails and path.listener.interface:
            return reverse_path_problem(path.listener.interface.name)
        cure = "check this host's firewall with doctor, the far transmitter and this receiver"
        return Problem("deaf", "it sends, but nothing comes back on it", cure)
    if policed_bps := reading.datapath.links[path.number].policed_bps:
        detail = f"a policer or a tiny buffer drops what exceeds {rounded(policed_bps / 1e6)} Mbit/s"
        return Problem("policed", detail, "the link keeps to that, and a rate= just under it ends its tests")
    if lossy := _of_its_loss(path, reading, recent):
        return lossy
    if path.batching.dropped:
        detail = "the path drops GSO batches, so datagrams go singly, which costs CPU"
        return Problem("no-gso", detail, "update the card's driver, or set offloads to off")
    return None


def _of_its_loss(path: Path, reading: Reading, recent: Recent) -> Problem | None:
    earlier = recent.for_loss(path.number, reading)
    now, then = reading.datapath.links[path.number], earlier.datapath.links[path.number]
    if (now.lost_bytes, now.missed_datagrams) == (then.lost_bytes, then.missed_datagrams):
        return None
    counted = link_counters(reading, path.number) - link_counters(earlier, path.number)
    # The sender's own figure leaves out what its tests of rate and size lose on purpose.
    ways = (
        ("outbound", counted.outbound_loss, counted.sent_datagrams, now.loss),
        ("inbound", counted.inbound_loss, counted.inbound_datagrams, far_loss(path, reading.now)),
    )
    least = STILL_LOSSY if path.number in recent.lossy else LOSSY
    shares = [
        f"{loss:.0%} of its {way} frames"
        for way, loss, datagrams, senders in ways
        if loss
        and loss >= least
        and datagrams >= ENOUGH_DATAGRAMS
        and (senders is None or senders >= least / 2)
    ]
    return (
        Problem("lossy", f"it loses {' and '.join(shares)}", "check the weather, aim and cables")
        if shares
        else None
    )


def _on_the_way(path: Path, reading: Reading) -> Problem:
    (counted, availability, socket), listener = reading.link(path.number), path.listener
    name, heard, at_tx = listener.config.interface, availability.heard, listener.end.role == "tx"
    peer = path.address.remote if path.address else "the far end"
    ever_heard = reading.now - reading.age_s(counted.heard_ns) > path.made_at or path.caller is not None
    small_ones_pass = heard and not counted.dark_ns
    errors = (
        (reading.now - listener.send_error[1], listener.send_error[0]),
        (reading.age_s(socket.last_error_ns), socket.last_errno),
    )
    error = next((number for age_s, number in sorted(errors) if age_s < SYMPTOM_S), 0)
    if listener.config.peer and listener.named == []:
        detail = f"the name {listener.config.peer.host} has no address"
        return Problem("unresolved", detail, "check peer= and this host's DNS")
    if error in (errno.EPERM, errno.EACCES):
        return Problem("firewall", f"this host refuses to send UDP on {name}", "allow it in the firewall")
    if reading.age_s(socket.wrong_mac_ns) < SYMPTOM_S and not heard:
        return Problem(
            "wrong-key", f"hellos arrive on {name} under another key", "give both ends the same key file"
        )
    if path.routes.no_route:
        return Problem(
            "no-route", f"there is no route to {peer} on {name}", "check the address and `ip route`"
        )
    if error == errno.ECONNREFUSED and not heard:
        cure = "start rx there, or match peer= to its port" if at_tx else "start tx there"
        return Problem("wrong-port", f"nothing listens at {peer}", cure)
    if path.routes.reverse_path_fails and listener.interface and not heard:
        return reverse_path_problem(listener.interface.name)
    if error in (errno.ENETUNREACH, errno.EHOSTUNREACH) and not ever_heard:
        return Problem(
            "no-route", f"{peer} cannot be reached on {name}", "check the address, the cable and the routers"
        )
    if error == errno.ENOBUFS and not small_ones_pass:
        detail = f"this host's queue on {name} drops the datagrams"
        return Problem("host-drops", detail, f"check `tc -s qdisc show dev {name}`")
    if small_ones_pass and not counted.datagram_bytes:
        return Problem(
            "small-mtu", "only small frames get through", "raise the MTU of the path to 1280 or more"
        )
    if heard:
        return Problem(
            "dark", "it hears the far end, but nothing gets there", "check this transmitter and firewalls"
        )
    if ever_heard:
        cure = "check the firewalls with doctor, then the far end, the weather and the aim"
        return Problem("dark", "nothing gets through either way, and the gateway cannot tell why", cure)
    if at_tx:
        cure = (
            "check that rx runs there with the same key and port, that no firewall drops UDP, and the cable"
        )
        return Problem("silent", f"no answer on {name}", cure)
    cure = "check that tx runs at the far end and calls this port, that no firewall drops it, and the cable"
    return Problem("silent", f"nothing has arrived on {name}, UDP port {listener.listen.port}", cure)
