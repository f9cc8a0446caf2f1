"""Time coxnb beside R's coxme and SurPyval, where they are installed, and print the tables.

python benchmarks/speed.py [WORKLOAD ...] [--peers coxme surpyval] [--limit SECONDS]
"""

import argparse
import sys
from typing import Any

from measure import markdown, measure
from workloads import WORKLOADS

import coxnb

# How many times faster than coxme each fit should be
TARGETS = {
    "cgd": 0.5,
    "eortc": 8,
    "eortc_nested": 10,
    "colon": 1,
    "minnbreast": 1.5,
    "centres_20k": 6,
    "centres_100k": 40,
    "pairs_20k": 40,
    "pairs_200k": 120,
    "nested_20k": 20,
    "crossed_20k": 20,
    "slopes_10k": 20,
}
NAMES = {"coxnb": "coxnb", "coxme": "coxme", "surpyval": "SurPyval"}


def _show(result: dict[str, Any], key: str, spec: str) -> str:
    return format(result[key], spec) if key in result else result["note"] * (key == "seconds")


def main() -> None:
    """Run the workloads named on the command line, or all of them."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=", ".join(WORKLOADS))
    parser.add_argument(
        "--peers", nargs="*", default=["coxme", "surpyval"], choices=list(NAMES)[1:]
    )
    parser.add_argument("--limit", type=float, default=300, help="seconds for coxnb and coxme")
    parser.add_argument("--surpyval-limit", type=float, default=60)
    options = parser.parse_args()

    speed, accuracy = [], []
    for name in options.workloads or WORKLOADS:
        try:
            workload = WORKLOADS[name]()
        except coxnb.InputError as error:
            print(f"{name}: left out. {error}", file=sys.stderr)
            continue
        results = {}
        for tool in ["coxnb", *options.peers]:
            limit = options.surpyval_limit if tool == "surpyval" else options.limit
            wanted = tool == "coxnb" or name in TARGETS
            results[tool] = measure(tool, workload, limit) if wanted else {"note": "not run"}
            print(name, tool, results[tool], file=sys.stderr)

        ours, theirs = results["coxnb"].get("seconds"), results.get("coxme", {}).get("seconds")
        speed.append({"Workload": name})
        accuracy.append({"Workload": name})
        for tool, result in results.items():
            speed[-1][f"{NAMES[tool]}, s"] = _show(result, "seconds", ".3g")
            accuracy[-1][f"{NAMES[tool]} variance"] = _show(result, "variance", ".4f")
            accuracy[-1][f"{NAMES[tool]} IPL"] = _show(result, "ipl", ".3f")
        speed[-1]["coxme / coxnb"] = f"{theirs / ours:.1f}" if ours and theirs else ""
        speed[-1]["Target"] = str(TARGETS.get(name, ""))
        for tool, result in results.items():
            speed[-1][f"{NAMES[tool]}, MiB"] = _show(result, "peak_mib", ".0f")
    if speed:
        print(markdown(speed), markdown(accuracy), sep="\n\n")


if __name__ == "__main__":
    main()
