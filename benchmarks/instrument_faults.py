"""Count the clean changes of steady skies that were seen with random faults, against their budget.

usage: instrument_faults.py [SKIES] [FIRST_SEED]

A sky with a change below a hundredth of the budget is named. A ratio of 1 is the promise.
"""

import sys
from collections import defaultdict
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.faulty_skies import false_alarms, faulty_sky

BUDGETS = 0.1, 0.5


def main(skies=160, first=1000):
    found = defaultdict(list)
    for seed in range(first, first + skies):
        description, files = faulty_sky(seed)
        for name, values in false_alarms(files, max(BUDGETS)).items():
            found[name].append(values)
            if values.min(initial=1) < min(BUDGETS) / 100:
                print(f"{description}: {name} at {', '.join(f'{one:.0e}' for one in values)}", flush=True)
    for name, runs in found.items():
        counts = [(np.sum(np.concatenate(runs) <= budget), budget * len(runs)) for budget in BUDGETS]
        cells = "; ".join(f"{seen} for {due:g} ({seen / due:.2f})" for seen, due in counts)
        print(f"{name:15} in {len(runs)} skies, at budgets of {BUDGETS}: {cells}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
