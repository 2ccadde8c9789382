"""Time kalmanjax beside its peers, and print a Markdown table.

Peers install themselves under .cache/peers, or under KALMANJAX_BENCH_ENVS. A ratio is the peer's
time over ours. The exit status is 1 if a contender fails or results differ, whatever the ratios.
"""

import argparse
import fnmatch
import functools
import shutil
import sys
from dataclasses import replace

from . import growth, published, waiting
from .environments import PEERS, python_of
from .measure import OURS, BenchmarkError, measure
from .report import header, machine, number, row, verdict
from .works import TIMES_C, WORKS


def is_available(peer):
    if peer == "C" and not shutil.which("cc"):
        print("Skipping C, since there is no cc", file=sys.stderr)
        return False
    return python_of(peer) is not None


def print_work(name, work, figures, earlier):
    """A line for each peer, the fastest first. Only it and C have a target."""

    def time(of):
        if work.task in ("fit", "refit"):
            return f"{number(of.best)} s" + " in all" * (work.task == "fit")
        return number(of.best / (work.rows * work.runs) * 1e9)

    ours = figures[OURS]
    peers = sorted(figures.keys() - {OURS}, key=lambda peer: (peer == "C", figures[peer].best))
    alone = ("", "") if peers else (f"{ours.first:.1f}", f"{ours.peak:.0f}")
    if not peers and work.passes not in earlier:
        row(name, time(ours), "none", "", "", "", "", *alone)
    for peer in peers:
        theirs = figures[peer]
        ratio = theirs.best / ours.best
        target = 1 / TIMES_C if peer == "C" else work.target if peer == peers[0] else None
        goal = (number(target), verdict(ratio >= target)) if target else ("", "")
        first = f"{ours.first:.1f} / {theirs.first:.1f}"
        peak = f"{ours.peak:.0f} / {theirs.peak:.0f}"
        row(name, time(ours), peer, time(theirs), number(ratio), *goal, first, peak)
    if work.passes in earlier:
        ratio, most = ours.best / earlier[work.passes].best, work.most_passes
        goal = f"at most {number(most)}", verdict(ratio <= most)
        row(name, time(ours), f"times {work.passes}", "", number(ratio), *goal, *alone)


def compare(works, run):
    """Print the table, and return the errors."""
    wanted = dict.fromkeys(peer for work in works.values() for peer in work.peers)
    peers = [peer for peer in wanted if is_available(peer)]
    print(
        "Peers:",
        ", ".join(dict.fromkeys(PEERS[peer][1][0] if peer in PEERS else peer for peer in peers)),
    )
    if skipped := [peer for peer in wanted if peer not in peers]:
        print("Not installed, and left out:", ", ".join(skipped))
    header(
        *("Work", "kalmanjax, ns per row", "Peer", "Peer, ns per row", "Ratio", "Target", ""),
        *("First call, s: ours / peer", "Peak MB: ours / peer"),
    )
    errors, first_calls, earlier = [], {}, {}
    for name, work in works.items():
        try:
            figures = run(work, [OURS, *(peer for peer in work.peers if peer in peers)])
        except BenchmarkError as error:
            row(name, *[""] * 5, "**error**", "", "")
            errors.append(f"{name}: {error}")
            continue
        print_work(name, work, figures, earlier)
        earlier[name] = figures[OURS]
        if "dynamax" in figures and work.task != "fit" and work.size <= 40:
            first_calls[name] = figures["dynamax"].first / figures[OURS].first
    if first_calls:
        worst = min(first_calls, key=first_calls.get)
        count = sum(ratio >= 1 for ratio in first_calls.values())
        ratio, tally = first_calls[worst], f"no slower in {count} of {len(first_calls)}"
        label = f"first call, at worst ({worst})"
        row(label, "", "dynamax", "", number(ratio), 1, verdict(ratio >= 1), tally, "")
    return errors


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help=f"works, or patterns such as 'l63*': {', '.join(WORKS)}. Or waiting, petab or growth, "
        f"alone or with some of: {', '.join(growth.CHECKS)}",
    )
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine")
    parser.add_argument("--seconds", type=float, default=1.0, help="time each contender this long")
    parser.add_argument("--rows", type=int, help="at most this many rows, for a quick trial")
    options = parser.parse_args()
    is_growth, others = "growth" in options.names, {"waiting": waiting, "petab": published}
    known = growth.CHECKS if is_growth else WORKS
    patterns = [name for name in options.names if name not in ("growth", *others)]
    patterns = patterns or ([] if options.names and not is_growth else ["*"])
    if unknown := [pattern for pattern in patterns if not fnmatch.filter(known, pattern)]:
        parser.error(f"nothing is called {', '.join(unknown)}: choose from {', '.join(known)}")
    if options.rows is not None and (is_growth or options.rows < 2):
        parser.error("--rows must be at least 2, and does not apply to growth")
    chosen = {name: known[name] for p in patterns for name in fnmatch.filter(known, p)}

    print(machine())
    clock = "CPU time of all threads" if options.cpu_time else "Wall time"
    print(f"{clock}, the best call in {options.seconds:g} s.", flush=True)
    run = functools.partial(measure, cpu_time=options.cpu_time, seconds=options.seconds)
    errors = []
    if is_growth:
        errors = growth.report(chosen, run)
    elif chosen:
        most = options.rows or sys.maxsize
        errors = compare({n: replace(w, rows=min(w.rows, most)) for n, w in chosen.items()}, run)
    for name, other in others.items():
        errors += other.report() if name in options.names or not options.names else []
    sys.exit("\n\n".join(errors) or None)


if __name__ == "__main__":
    main()
