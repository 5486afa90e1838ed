"""Time whole calls side by side, in one run. Leave the machine otherwise idle.

It takes about 20 minutes, and much longer with grf, whose largest forest also needs over 5 GB.

The two sides take turns, and each one's best time counts. A peer that takes many seconds gets a
single turn, and is compared with etereg's first. A pilot finds a peer's fastest settings.
"""

import argparse
import cProfile
import pstats
import warnings

from benchmarks.speed_cases import CASES, Case, Rival
from benchmarks.study import markdown


def measure(label: str, case: Case) -> list[dict]:
    """One row for each rival."""
    rivals = case.rivals()
    ours, theirs = [], [[] for _ in rivals]
    for turn in range(case.turns):
        for rival, found in zip(rivals, theirs, strict=True):
            if turn == 0 or not rival.is_slow:
                found += [rival.measure() for _ in range(case.calls)]
        ours += [case.measure() for _ in range(case.calls)]
    return [
        _row(label, case.unit, min(ours[: len(found)]), rival, min(found))
        for rival, found in zip(rivals, theirs, strict=True)
    ]


def _row(label: str, unit: str, ours: float, rival: Rival, theirs: float) -> dict:
    target, is_met = "", None
    if rival.is_baseline:
        result = f"{ours / theirs:.2f} times as much"
        if rival.target is not None:
            target, is_met = f"at most {rival.target:g}", ours / theirs <= rival.target
    else:
        result = f"{theirs / ours:.2f} times faster"
        if rival.target is not None:
            target, is_met = f"at least {rival.target:g}", theirs / ours >= rival.target
    return {
        "Case": label,
        "etereg": f"{ours:.3g} {unit}",
        "Against": rival.name,
        "Which takes": f"{theirs:.3g} {unit}",
        "Result": result,
        "Target": target,
        "Met": {True: "yes", False: "no", None: ""}[is_met],
    }


def profile(label: str, case: Case) -> None:
    case.measure()  # so that imports do not count
    with cProfile.Profile() as found:
        case.measure()
    print(label)
    pstats.Stats(found).strip_dirs().sort_stats("tottime").print_stats(12)


def main(argv=None) -> None:
    parser = argparse.ArgumentParser(prog="benchmarks.speed", description=__doc__)
    parser.add_argument("--only", default="", help="only cases whose label contains this text")
    parser.add_argument("--profile", action="store_true", help="show where etereg's time goes")
    args = parser.parse_args(argv)
    labels = [label for label in CASES if args.only in label]
    if not labels:
        parser.error("no case matches; the cases are:\n" + "\n".join(CASES))
    has_header = False
    with warnings.catch_warnings(action="ignore"):
        for label in labels:
            if args.profile:
                profile(label, CASES[label]())
                continue
            rows = measure(label, CASES[label]())
            if not rows:
                continue
            lines = markdown(rows).splitlines()
            print("\n".join(lines[2:] if has_header else lines), flush=True)
            has_header = True


if __name__ == "__main__":
    main()
